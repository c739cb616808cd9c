//! Places simulated blocks on a disk, by the same platter schemes as a node.

use capstan_proto::{
    ids::BlockId,
    v1::{Band, DiskProfile, PlatterScheme, Scheduler},
};
use capstan_scheduler::{
    DiskModel,
    platter::{
        Arrangement, DEFAULT_REGIONS, DEFAULT_SPREAD_COPIES, Division, MAX_BANDS, OPENING_BLOCKS, Openings, Tour,
        ZONES, equal_bands, scheme_for,
    },
};

use crate::{Drive, PlanError, simulate::check_range};

/// The number of zones that a node uses unless it is given an arrangement.
const DEFAULT_ZONES: usize = 8;
/// The number of places in a band at which its rate is sampled.
const BAND_SAMPLES: u32 = 8;

/// The platter options of `capstan node`, for every simulated disk.
#[derive(Clone, Debug, Default)]
pub struct Platter {
    /// How blocks are placed and served.
    pub scheme: PlatterScheme,
    /// The arrangement of zones, for FIXB and VARB.
    pub zones: Option<Arrangement>,
    /// The number of regions, for the schemes that have them.
    pub regions: Option<u32>,
    /// Where start-up replicas are kept. The simulator assumes that every title's fit.
    pub openings: Option<Openings>,
}

impl Platter {
    pub(super) fn check(&self, scheduler: Scheduler, drive: &Drive) -> Result<(), PlanError> {
        let (scheme, ensure) = (self.scheme, |holds, complaint: &str| PlanError::ensure(holds, complaint));
        let division = scheme_for(scheme).division();
        ensure(self.zones.is_none() || division == Division::Zones, "zones need the scheme fixb or varb")?;
        ensure(
            self.regions.is_none() || division == Division::Regions,
            "regions need a scheme with regions, such as zigzag",
        )?;
        if scheme_for(scheme).has_bands() {
            ensure(drive.is_rotational(), &format!("{scheme} needs a hard disk"))?;
            ensure(scheduler == Scheduler::DeadlineScan, &format!("{scheme} has its own order, so name no scheduler"))?;
        }
        let count = self.zones.as_ref().map_or(self.regions.unwrap_or(1) as usize, Arrangement::count);
        check_range("the number of zones or regions", count, 1..=MAX_BANDS)?;
        let steps = Tour::new(scheme, self.bands()?.len()).map_or(0, Tour::steps);
        ensure(
            !matches!(self.openings, Some(Openings::Disk { .. })),
            "openings on a disk of their own are not simulated",
        )?;
        let fits = self.spread_copies(steps) < steps.max(1);
        ensure(fits, "spread openings need a scheme with more zones or regions than there are copies")
    }

    /// What a perfect measurement would find.
    pub(super) fn profile(&self, drive: &Drive, fill: f64) -> Result<DiskProfile, PlanError> {
        let mut profile = drive.profile_filled(fill);
        profile.set_scheme(self.scheme);
        profile.bands = self.bands()?;
        if let (Some(first), Some(last)) = (profile.bands.first(), profile.bands.last()) {
            // Every band holds as many blocks as any other, so under VARB the fast ones hold more bytes.
            let parts = || (0..BAND_SAMPLES).map(|part| (f64::from(part) + 0.5) / f64::from(BAND_SAMPLES) * fill);
            let places =
                profile.bands.iter().flat_map(|band| parts().map(|it| band.start + (band.end - band.start) * it));
            let rates: Vec<_> = places.map(|place| profile.bytes_per_second_at(place)).collect();
            profile.read_bytes_per_second = scheme_for(self.scheme).mean_rate(&rates);
            profile.span = last.end - first.start;
        }
        Ok(profile)
    }

    /// Where a read of `block` begins, if a disk with no scheme would have it at `plain`; `None` if it is in memory.
    pub(super) fn position(
        &self,
        block: BlockId,
        plain: f64,
        is_played: bool,
        disk: &capstan_scheduler::Scheduler,
    ) -> Option<f64> {
        if is_played && block.index < OPENING_BLOCKS && matches!(self.openings, Some(Openings::Memory { .. })) {
            return None;
        }
        let Some(tour) = Tour::of(disk.profile()) else { return Some(plain) };
        let replicas = tour.replica_spots(block, if is_played { self.spread_copies(tour.steps()) } else { 0 });
        let spots = replicas.chain([tour.spot(block)]);
        let positions: Vec<_> = spots.map(|spot| spot.position(disk.profile(), plain)).collect();
        Some(positions[disk.soonest(&positions)])
    }

    fn spread_copies(&self, steps: usize) -> usize {
        let Some(Openings::Spread { copies, .. }) = self.openings else { return 0 };
        copies.unwrap_or(DEFAULT_SPREAD_COPIES.min(steps.saturating_sub(1)).max(1))
    }

    fn bands(&self) -> Result<Vec<Band>, PlanError> {
        const ZONE: u64 = 1 << 20;
        let Some(zones) = &self.zones else {
            return Ok(equal_bands(match scheme_for(self.scheme).division() {
                Division::Undivided => 0,
                Division::Zones => DEFAULT_ZONES,
                Division::Regions => self.regions.unwrap_or(DEFAULT_REGIONS) as usize,
            }));
        };
        let cut = zones.cut(&[ZONE; ZONES]).map_err(|error| PlanError::Invalid(error.0))?;
        let fraction = |edge: u64| edge as f64 / (ZONE as f64 * ZONES as f64);
        let band = |parts: &Vec<std::ops::Range<u64>>| {
            Some(Band { start: fraction(parts.first()?.start), end: fraction(parts.last()?.end) })
        };
        Ok(cut.iter().filter_map(band).collect())
    }
}
