//! Generates the arrangements that a search tries, in which zones are merged, left out or split.

use crate::{Drive, PlanError};

/// The most zones for which every arrangement is tried. They have 2.4 million.
pub const MAX_EXHAUSTIVE_ZONES: usize = 14;
/// The default search has MaxT merge down to this many zones, and tries all their 29,524 arrangements.
const USUAL_ZONES: usize = 10;
/// The most zones that MinW makes by splitting.
const MAX_SPLIT_ZONES: usize = 64;

/// A logical zone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Group {
    /// Where the zone begins, as a fraction of the drive.
    pub start: f64,
    /// Where the zone ends.
    pub end: f64,
    /// The zone's capacity. It is less than lies between the ends if a zone between them was left out.
    pub bytes: f64,
    /// The rate of the zone's slowest part.
    pub bytes_per_second: f64,
}

impl Group {
    fn merged(self, next: Self) -> Self {
        let bytes_per_second = self.bytes_per_second.min(next.bytes_per_second);
        Self { start: self.start, end: next.end, bytes: self.bytes + next.bytes, bytes_per_second }
    }
}

/// How the size of a block depends on its zone: the paper's FIXB, or its VARB, under which every read takes equally
/// long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Blocks {
    /// Blocks of one size
    #[value(name = "fixb")]
    Fixed,
    /// Blocks as large as their zone is fast
    #[value(name = "varb")]
    Variable,
}

impl Blocks {
    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fixed => "fixb",
            Self::Variable => "varb",
        }
    }

    /// The size of a block in `group`, relative to those in others.
    pub(super) fn weight(self, group: &Group) -> f64 {
        match self {
            Self::Fixed => 1.0,
            Self::Variable => group.bytes_per_second,
        }
    }

    /// What the groups hold when the first of them is full.
    pub(super) fn usable_bytes(self, groups: &[Group]) -> f64 {
        let rounds = groups.iter().map(|group| group.bytes / self.weight(group)).fold(f64::INFINITY, f64::min);
        rounds * groups.iter().map(|group| self.weight(group)).sum::<f64>()
    }
}

/// Which arrangements to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// MaxT to ten zones, which is exhaustive on a drive with no more, and MinW.
    Combined,
    /// Every way to leave zones out and to merge the rest.
    Exhaustive,
    /// An exhaustive search, after merging down to this many zones with the least loss of expected rate.
    MaxT(usize),
    /// Zones split so that they all fill together.
    MinW,
}

pub(super) struct Candidates {
    /// Every way to merge and leave out these zones is a candidate.
    zones: Vec<Group>,
    splits: Vec<Vec<Group>>,
}

impl Search {
    pub(super) fn candidates(self, drive: &Drive, kinds: &[Blocks]) -> Result<Candidates, PlanError> {
        let own = own(drive);
        let splits = || kinds.iter().flat_map(|&blocks| min_w(&own, blocks)).collect();
        let (zones, splits) = match self {
            Self::Combined => (max_t(&own, USUAL_ZONES), splits()),
            Self::MinW => (Vec::new(), splits()),
            Self::MaxT(count) => {
                let complaint = format!("MaxT merges down to between 1 and {MAX_EXHAUSTIVE_ZONES} zones");
                PlanError::ensure((1..=MAX_EXHAUSTIVE_ZONES).contains(&count), complaint)?;
                (max_t(&own, count), Vec::new())
            }
            Self::Exhaustive => {
                let (count, limit) = (own.len(), MAX_EXHAUSTIVE_ZONES);
                let complaint =
                    format!("an exhaustive search takes up to {limit} zones, not {count}; use maxt or minw");
                PlanError::ensure(count <= limit, complaint)?;
                (own.clone(), Vec::new())
            }
        };
        Ok(Candidates { zones, splits })
    }
}

impl Candidates {
    pub(super) fn count(&self) -> u64 {
        3u64.pow(self.zones.len() as u32) / 2 + self.splits.len() as u64
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(&[Group])) {
        extend(&mut Vec::new(), &self.zones, &mut visit);
        self.splits.iter().for_each(|groups| visit(groups));
    }
}

/// Visits every arrangement of `rest` after `groups`. Each zone joins the last group, begins another, or is left out.
fn extend(groups: &mut Vec<Group>, rest: &[Group], visit: &mut impl FnMut(&[Group])) {
    let Some((&zone, rest)) = rest.split_first() else {
        if !groups.is_empty() {
            visit(groups);
        }
        return;
    };
    if let Some(last) = groups.pop() {
        groups.push(last.merged(zone));
        extend(groups, rest, visit);
        groups.pop();
        groups.push(last);
    }
    groups.push(zone);
    extend(groups, rest, visit);
    groups.pop();
    extend(groups, rest, visit);
}

/// The drive's zones, with neighbours of equal rate as one.
pub(super) fn own(drive: &Drive) -> Vec<Group> {
    let (capacity, mut passed, mut groups) = (drive.capacity_bytes(), 0.0, Vec::<Group>::new());
    for zone in &drive.zones {
        let (start, end) = (passed / capacity, (passed + zone.bytes) / capacity);
        let group = Group { start, end, bytes: zone.bytes, bytes_per_second: zone.bytes_per_second };
        match groups.last_mut() {
            Some(last) if last.bytes_per_second == zone.bytes_per_second => *last = last.merged(group),
            _ => groups.push(group),
        }
        passed += zone.bytes;
    }
    groups
}

/// The drive as one zone.
pub(super) fn whole(drive: &Drive) -> Vec<Group> {
    max_t(&own(drive), 1)
}

/// The rate at which a byte taken at random is read.
pub fn expected_bytes_per_second(groups: &[Group]) -> f64 {
    let bytes: f64 = groups.iter().map(|group| group.bytes).sum();
    groups.iter().map(|group| group.bytes * group.bytes_per_second).sum::<f64>() / bytes
}

/// Merges neighbours until at most `count` groups are left, with the greatest expected rate.
pub(super) fn max_t(zones: &[Group], count: usize) -> Vec<Group> {
    // This is a dynamic program. After k rounds, `best[n]` is the best way to merge the first n zones into k groups,
    // with its sum of bytes times rate.
    let mut best = vec![(f64::NEG_INFINITY, Vec::new()); zones.len() + 1];
    best[0].0 = 0.0;
    for _ in 0..count.min(zones.len()) {
        let mut next = vec![(f64::NEG_INFINITY, Vec::new()); zones.len() + 1];
        for (first, (score, groups)) in best.iter().enumerate().take(zones.len()) {
            let mut group = zones[first];
            for last in first..zones.len() {
                group = if last > first { group.merged(zones[last]) } else { group };
                let score = score + group.bytes * group.bytes_per_second;
                if score > next[last + 1].0 {
                    next[last + 1] = (score, [groups.as_slice(), &[group]].concat());
                }
            }
        }
        best = next;
    }
    best.pop().unwrap_or_default().1
}

/// Cuts the zones into parts that hold equally many blocks. Each arrangement has more parts than the one before, and
/// wastes less.
///
/// The paper lowers the size of a part in steps of a chosen unit. Only a size that divides some zone exactly can be
/// the best for its number of parts, so those are tried instead.
pub(super) fn min_w(zones: &[Group], blocks: Blocks) -> Vec<Vec<Group>> {
    let rounds = |zone: &Group| zone.bytes / blocks.weight(zone);
    let largest = zones.iter().map(rounds).fold(f64::INFINITY, f64::min);
    let limit = MAX_SPLIT_ZONES.max(zones.len());
    let divisors = zones.iter().flat_map(|zone| (1..=limit).map(move |parts| rounds(zone) / parts as f64));
    let mut sizes: Vec<_> = divisors.filter(|&size| size <= largest).collect();
    sizes.sort_by(|a, b| b.total_cmp(a));

    let (mut arrangements, mut most_usable) = (Vec::new(), 0.0);
    for size in sizes {
        let parts = |zone: &Group| ((rounds(zone) / size + 1e-9) as usize).min(limit + 1);
        let mut counts: Vec<_> = zones.iter().map(parts).collect();
        if counts.iter().sum::<usize>() > limit {
            if !arrangements.is_empty() {
                break;
            }
            // Even the largest parts are too many, so the zones stay whole.
            counts.fill(1);
        }
        let cut = |(zone, count): (&Group, usize)| split(*zone, size * blocks.weight(zone), count);
        let groups: Vec<_> = zones.iter().zip(counts).flat_map(cut).collect();
        let usable = blocks.usable_bytes(&groups);
        if usable > most_usable * (1.0 + 1e-9) {
            most_usable = usable;
            arrangements.push(groups);
        }
    }
    arrangements
}

fn split(zone: Group, bytes: f64, count: usize) -> impl Iterator<Item = Group> {
    let edge =
        move |part: usize| (zone.start + (zone.end - zone.start) * bytes / zone.bytes * part as f64).min(zone.end);
    (0..count).map(move |part| Group { start: edge(part), end: edge(part + 1), bytes, ..zone })
}
