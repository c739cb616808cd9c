//! Logical zones, which are made from a drive's physical zones by merging, eliminating and splitting them.
//!
//! FIXB and VARB put equally many blocks in every zone, so the smallest zone limits the usable space and the slowest
//! lowers the rate. An arrangement trades those against each other, and `capstan plan zones` searches for the best one.

use std::{fmt, ops::Range, str::FromStr};

use capstan_proto::{names::excerpt, platter::PlatterError};

/// Bounds what a line of text can make the parser build.
const MAX_ZONES: usize = 4096;

/// Physical zones that are merged into one logical zone, which may then be split into several of equal size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// The drive's zones, numbered from 0 at the rim, in rising order.
    pub zones: Vec<usize>,
    /// The number of logical zones that the group makes. It is 1 if the group is not split.
    pub parts: usize,
}

/// A choice of logical zones. It is written as groups with commas between: `0-2` merges, `0+2` merges across an
/// eliminated zone, `3/2` splits, and a zone that is not named is eliminated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrangement(Vec<Group>);

impl Arrangement {
    /// Refuses groups that are empty, overlap or are out of order.
    pub fn new(groups: Vec<Group>) -> Result<Self, PlatterError> {
        let zones: Vec<_> = groups.iter().flat_map(|group| &group.zones).collect();
        let parts = groups.iter().map(|group| group.parts).fold(0, usize::saturating_add);
        let problem = if groups.is_empty() || groups.iter().any(|group| group.zones.is_empty()) {
            "it must keep at least one zone in each group".to_owned()
        } else if let Some(pair) = zones.windows(2).find(|pair| pair[0] >= pair[1]) {
            format!("zone {} follows zone {}; name each zone once, in rising order", pair[1], pair[0])
        } else if groups.iter().any(|group| group.parts == 0) {
            "a zone cannot be split into 0 parts".to_owned()
        } else if parts > MAX_ZONES {
            format!("it makes more than {MAX_ZONES} zones")
        } else {
            return Ok(Self(groups));
        };
        Err(PlatterError(format!("that is not an arrangement of zones: {problem}")))
    }

    /// The groups, from the rim inwards.
    pub fn groups(&self) -> &[Group] {
        &self.0
    }

    /// The number of logical zones.
    pub fn count(&self) -> usize {
        self.0.iter().map(|group| group.parts).sum()
    }

    /// Checks that a drive with so many zones has every zone that is named.
    pub fn check(&self, zones: usize) -> Result<(), PlatterError> {
        match self.0.iter().flat_map(|group| &group.zones).find(|&&zone| zone >= zones) {
            Some(zone) => Err(PlatterError(format!("there is no zone {zone}: the disk has {zones}, numbered from 0"))),
            None => Ok(()),
        }
    }

    /// The size and rate of each logical zone, from those of the drive's. A group is as slow as its slowest zone.
    pub fn apply(&self, table: &[(f64, f64)]) -> Result<Vec<(f64, f64)>, PlatterError> {
        self.check(table.len())?;
        let parts = |group: &Group| {
            let size: f64 = group.zones.iter().map(|&zone| table[zone].0).sum();
            let rate = group.zones.iter().map(|&zone| table[zone].1).fold(f64::INFINITY, f64::min);
            vec![(size / group.parts as f64, rate); group.parts]
        };
        Ok(self.0.iter().flat_map(parts).collect())
    }

    /// The byte ranges that make up each logical zone, measured from the rim of a drive whose zones have these sizes.
    pub fn cut(&self, sizes: &[u64]) -> Result<Vec<Vec<Range<u64>>>, PlatterError> {
        self.check(sizes.len())?;
        let mut cut = Vec::new();
        for Group { zones, parts } in &self.0 {
            let total: u64 = zones.iter().map(|&zone| sizes[zone]).sum();
            let edge = |part: usize| (u128::from(total) * part as u128 / *parts as u128) as u64;
            for part in 0..*parts {
                // The part's edges are offsets into the group's zones laid end to end. Clip them to each zone in turn.
                let (mut stretches, mut passed) = (Vec::new(), 0);
                for &zone in zones {
                    let start: u64 = sizes[..zone].iter().sum();
                    let within = |edge: u64| start + edge.saturating_sub(passed).min(sizes[zone]);
                    stretches.push(within(edge(part))..within(edge(part + 1)));
                    passed += sizes[zone];
                }
                stretches.retain(|stretch| !stretch.is_empty());
                cut.push(stretches);
            }
        }
        Ok(cut)
    }
}

fn parse_group(text: &str) -> Option<Group> {
    let number = |text: &str| text.trim().parse::<usize>().ok();
    let (runs, parts) = text.split_once('/').unwrap_or((text, "1"));
    let mut zones = Vec::new();
    for run in runs.split('+') {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        let (first, last) = (number(first)?, number(last)?);
        if first > last || last >= MAX_ZONES || zones.len() > MAX_ZONES {
            return None;
        }
        zones.extend(first..=last);
    }
    Some(Group { zones, parts: number(parts)? })
}

impl FromStr for Arrangement {
    type Err = PlatterError;

    fn from_str(text: &str) -> Result<Self, PlatterError> {
        let (mut groups, mut named) = (Vec::new(), 0);
        for group in text.split(',') {
            let unreadable = || format!("{} is not a group of zones, such as 4, 0-3, 0+2 or 4/2", excerpt(group));
            let group = parse_group(group).ok_or_else(|| PlatterError(unreadable()))?;
            named += group.zones.len();
            groups.push(group);
            // Some zone must have been named twice by now. Stop growing the list, and let `new` report that.
            if named > MAX_ZONES {
                break;
            }
        }
        Self::new(groups)
    }
}

impl fmt::Display for Arrangement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = |zones: &[usize]| match zones {
            [first, .., last] => format!("{first}-{last}"),
            _ => zones[0].to_string(),
        };
        let group = |Group { zones, parts }: &Group| {
            let runs = zones.chunk_by(|a, b| a + 1 == *b).map(run).collect::<Vec<_>>().join("+");
            if *parts == 1 { runs } else { format!("{runs}/{parts}") }
        };
        f.pad(&self.0.iter().map(group).collect::<Vec<_>>().join(","))
    }
}
