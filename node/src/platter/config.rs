//! The platter options that an operator chooses for one disk, and the rules for which of them go together.

use capstan_files::paths::expand_home;
use capstan_proto::v1::{PlatterScheme, Scheduler};
use capstan_scheduler::platter::{
    Arrangement, DEFAULT_REGIONS, Division, Group, MAX_BANDS, Openings, PlatterError, Tour, ZONES, scheme_for,
};

use crate::measure::BANDS;

/// A disk's scheme and start-up replicas. A field that is `None` keeps the value that the disk has saved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlatterConfig {
    /// How the disk places and serves blocks.
    pub scheme: Option<PlatterScheme>,
    /// The zones of FIXB and VARB. By default they are the eight bands whose rates calibration measures.
    pub zones: Option<Arrangement>,
    /// The number of regions, for the schemes that have them. By default it is 4.
    pub regions: Option<u32>,
    /// Where start-up replicas are kept. By default there are none.
    pub openings: Option<Openings>,
}

fn merged(zones: std::ops::Range<usize>, parts: usize) -> Group {
    Group { zones: zones.collect(), parts }
}

impl PlatterConfig {
    /// Parses the options as their flags spell them. An empty text, or 0 regions, leaves an option unset.
    pub(crate) fn parse(scheme: &str, zones: &str, regions: u32, openings: &str) -> Result<Self, PlatterError> {
        fn given<T: std::str::FromStr>(text: &str) -> Result<Option<T>, T::Err> {
            (!text.is_empty()).then(|| text.parse()).transpose()
        }
        let regions = (regions > 0).then_some(regions);
        let (scheme, zones) = (given(scheme)?, given(zones)?);
        let openings = given(openings)?.map(|openings: Openings| openings.map_path(expand_home));
        Ok(Self { scheme, zones, regions, openings })
    }

    /// Fills in each unset option from `remembered` if that suits the scheme, and otherwise from the defaults.
    pub(super) fn over(&self, remembered: &Self) -> Self {
        let scheme = self.scheme.or(remembered.scheme).unwrap_or_default();
        let measured_bands = || {
            let groups = (0..BANDS).map(|band| merged(band * ZONES / BANDS..(band + 1) * ZONES / BANDS, 1));
            Arrangement::new(groups.collect()).expect("the bands are in order")
        };
        let division = scheme_for(scheme).division();
        let zones = (division == Division::Zones).then(|| remembered.zones.clone().unwrap_or_else(measured_bands));
        let regions = (division == Division::Regions).then(|| remembered.regions.unwrap_or(DEFAULT_REGIONS));
        let suits =
            |openings: &Openings| scheme_for(scheme).has_bands() || !matches!(openings, Openings::Spread { .. });
        let openings = self.openings.clone().or(remembered.openings.clone().filter(suits)).unwrap_or(Openings::None);
        Self {
            scheme: Some(scheme),
            zones: self.zones.clone().or(zones),
            regions: self.regions.or(regions),
            openings: Some(openings.map_path(|path| std::path::absolute(&path).unwrap_or(path))),
        }
    }

    /// Refuses options that contradict each other or the node's scheduler. An unset option contradicts nothing.
    pub(crate) fn check(&self, scheduler: Scheduler) -> Result<(), PlatterError> {
        self.zones.as_ref().map_or(Ok(()), |zones| zones.check(ZONES))?;
        let division = self.scheme.map(|scheme| scheme_for(scheme).division());
        let is_spread = matches!(self.openings, Some(Openings::Spread { .. }));
        let scheme = self.scheme.unwrap_or_default();
        let problem = if self.zones.is_some() && self.regions.is_some() {
            "zones and regions cannot share a disk; give --zones or --regions".to_owned()
        } else if self.zones.is_some() && division.is_some_and(|division| division != Division::Zones) {
            format!("--zones needs --platter fixb or varb, and its scheme is {scheme}")
        } else if self.regions.is_some() && division.is_some_and(|division| division != Division::Regions) {
            format!("--regions needs a scheme with regions, such as --platter sequential, and its scheme is {scheme}")
        } else if let Some(bands) = self.bands().filter(|bands| !(1..=MAX_BANDS).contains(bands)) {
            format!("a disk has from 1 to {MAX_BANDS} zones or regions, not {bands}")
        } else if scheme_for(scheme).has_bands()
            && !matches!(scheduler, Scheduler::DeadlineScan | Scheduler::Unspecified)
        {
            format!("{scheme} has its own order of service, which --scheduler contradicts; leave that out")
        } else if is_spread && division == Some(Division::Undivided) {
            format!("openings can be spread only round zones or regions, and {scheme} has none; keep them in memory")
        } else if let (Some(Openings::Spread { copies, .. }), Some(tour)) = (&self.openings, self.tour())
            && copies.unwrap_or(1) >= tour.steps()
        {
            let most = tour.steps() - 1;
            format!("its round has room for {most} spread copies of an opening; give it more zones or regions")
        } else {
            return Ok(());
        };
        Err(PlatterError(problem))
    }

    fn bands(&self) -> Option<usize> {
        self.zones.as_ref().map(Arrangement::count).or(self.regions.map(|regions| regions as usize))
    }

    pub(super) fn tour(&self) -> Option<Tour> {
        Tour::new(self.scheme?, self.bands()?)
    }

    /// The bands as an arrangement of zones. Regions are expressed by merging all the zones and splitting the result.
    pub(super) fn arrangement(&self) -> Result<Arrangement, PlatterError> {
        self.zones.clone().map_or_else(|| Arrangement::new(vec![merged(0..ZONES, self.bands().unwrap_or(1))]), Ok)
    }

    /// Whether blocks that were placed under `old` lie where this scheme needs them.
    pub(super) fn can_follow(&self, old: &Self) -> bool {
        let placing = |config: &Self| config.scheme.map(|scheme| scheme_for(scheme).places_like().unwrap_or(scheme));
        self.tour().is_none() || (placing(self), &self.zones, self.regions) == (placing(old), &old.zones, old.regions)
    }

    /// Describes the scheme for an error message.
    pub(super) fn describe(&self) -> String {
        match (self.scheme.unwrap_or_default(), &self.zones, self.regions) {
            (scheme, Some(zones), _) => format!("{scheme} over zones {zones}"),
            (scheme, _, Some(regions)) => format!("{scheme} with --regions {regions}"),
            (scheme, ..) => scheme.to_string(),
        }
    }
}
