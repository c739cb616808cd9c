//! Gives the most played titles an extra copy, within a budget of space, and takes it back as their plays decline.
//!
//! A title with the extra copy is *boosted*. This module only records in the catalogue which titles are boosted;
//! maintenance then makes or drops the copies.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::BlobId, limits::MAX_COPIES};
use parking_lot::Mutex;

use crate::{
    catalogue::{
        command::{Boost, Change},
        queries,
        records::Popularity,
    },
    consensus::kv::{KvError, View},
    fleet::{Fleet, SharedFleet},
    replicated::ReplicatedCatalogue,
};

const TICK: Duration = Duration::from_secs(1);
/// The most titles whose plays are counted, and the most of those that are considered for a copy.
const MAX_COUNTED: usize = 1 << 16;
const MAX_RANKED: usize = 1024;
/// This is above 1, so that a single play earns no copy.
const PLAYS_TO_GAIN: f64 = 1.5;
/// A boosted title's plays count this many times over, so that close rivals do not keep trading the copy.
const BOOSTED_WEIGHT: f64 = 2.0;
/// A new leader knows of no plays, and credits each boosted title with this many.
const INHERITED_PLAYS: f64 = 4.0;
const FORGOTTEN_PLAYS: f64 = 0.1;
/// The extra copies never take more than this part of the space that would otherwise be free.
const PART_OF_FREE_SPACE: f64 = 0.5;
/// The most titles in one command, since applying it reads each title's whole map.
const BATCH_TITLES: usize = 16;

/// The recent plays of each version, which decay over time. They are kept only in the leader's memory.
#[derive(Default)]
pub(crate) struct Plays(HashMap<BlobId, f64>);

impl Plays {
    pub(crate) fn note(&mut self, version: BlobId) {
        if self.0.len() < MAX_COUNTED || self.0.contains_key(&version) {
            *self.0.entry(version).or_default() += 1.0;
        }
    }

    fn decay(&mut self, elapsed: Duration, half_life: Duration) {
        let factor = 0.5_f64.powf(elapsed.div_duration_f64(half_life));
        self.0.retain(|_, plays| {
            *plays *= factor;
            *plays > FORGOTTEN_PLAYS
        });
    }

    /// The versions that deserve a copy, the most deserving first.
    fn ranking(&self, boosted: &BTreeMap<BlobId, u64>) -> Vec<BlobId> {
        let merit = |(&id, &plays)| (if boosted.contains_key(&id) { plays * BOOSTED_WEIGHT } else { plays }, id);
        let mut ranked: Vec<(f64, BlobId)> = self.0.iter().map(merit).filter(|it| it.0 >= PLAYS_TO_GAIN).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        ranked.into_iter().take(MAX_RANKED).map(|(_, id)| id).collect()
    }
}

/// What the disks can spare.
#[derive(Clone, Copy)]
struct FreeSpace {
    free_bytes: u64,
    disks: usize,
}

impl FreeSpace {
    /// Returns `None` while a disk is away but not yet given up, so that a reboot takes no copy back.
    fn of(fleet: &Fleet, gone_disk_ids: &[u32], now: Instant) -> Option<Self> {
        let active = fleet.disks().filter(|disk| !disk.is_draining);
        let (working, away): (Vec<_>, Vec<_>) = active.partition(|disk| disk.is_readable(now));
        let space = Self { free_bytes: working.iter().map(|disk| disk.free_bytes()).sum(), disks: working.len() };
        away.iter().all(|disk| gone_disk_ids.contains(&disk.id.0)).then_some(space)
    }
}

/// Returns the next change towards boosting the best titles of `ranking` that fit. `boosted` gives the size of each
/// title that is boosted now.
fn decide(
    view: &dyn View,
    ranking: &[BlobId],
    boosted: &BTreeMap<BlobId, u64>,
    budget_bytes: u64,
    space: FreeSpace,
) -> Result<Boost, KvError> {
    // Copies that were granted may not have been made yet, and so may still show as free space. New titles must fit in
    // `spare_bytes`, which allows for that. Titles that are boosted already need only fit in `left_bytes`.
    let spent_bytes: u64 = boosted.values().sum();
    let mut spare_bytes = ((space.free_bytes as f64 * PART_OF_FREE_SPACE) as u64).saturating_sub(spent_bytes / 2);
    let mut left_bytes = budget_bytes.min(((space.free_bytes + spent_bytes) as f64 * PART_OF_FREE_SPACE) as u64);
    let mut chosen = BTreeSet::new();
    for &id in ranking {
        let Some(version) = queries::current_version(view, id)? else { continue };
        let has_a_disk = version.target_layout().copies.ceil() < space.disks.min(MAX_COPIES as usize) as f64;
        let (bytes, is_new) = (boosted.get(&id).copied().unwrap_or(version.most_bytes()), !boosted.contains_key(&id));
        if has_a_disk && bytes <= left_bytes && (!is_new || bytes <= spare_bytes) {
            left_bytes -= bytes;
            spare_bytes -= if is_new { bytes } else { 0 };
            chosen.insert(id);
        }
    }
    let ids = |ids: &mut dyn Iterator<Item = &BlobId>| ids.take(BATCH_TITLES).map(|id| id.0).collect::<Vec<_>>();
    let lose_ids = ids(&mut boosted.keys().filter(|id| !chosen.contains(id)));
    // Copies are taken back before any is granted, so that the budget is never exceeded.
    let gain_ids = ids(&mut chosen.iter().filter(|id| lose_ids.is_empty() && !boosted.contains_key(id)));
    Ok(Boost { gain_ids, lose_ids })
}

/// Reviews the boosted titles every second, until the future is dropped.
pub(crate) async fn run(catalogue: &ReplicatedCatalogue, fleet: &SharedFleet, plays: &Mutex<Plays>) {
    let mut last_tick = None;
    loop {
        tokio::time::sleep(TICK).await;
        if let Err(failure) = tick(catalogue, fleet, plays, &mut last_tick).await {
            tracing::debug!("the popular titles' copies stay as they are for now: {failure}");
        }
    }
}

async fn tick(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    plays: &Mutex<Plays>,
    last_tick: &mut Option<Instant>,
) -> Result<(), Failure> {
    let (state, boosted) =
        catalogue.read(|view| Ok((queries::maintenance_state(view)?, queries::boosted(view)?))).await?;
    let (policy, now): (Popularity, _) = (state.popularity, Instant::now());
    let ranking = {
        let mut plays = plays.lock();
        match last_tick.replace(now) {
            Some(last) => plays.decay(now - last, policy.half_life()),
            None => boosted.keys().for_each(|&id| *plays.0.entry(id).or_default() += INHERITED_PLAYS),
        }
        if policy.budget_bytes == 0 { Vec::new() } else { plays.ranking(&boosted) }
    };
    let space = FreeSpace::of(&fleet.read(), &state.gone_disk_ids, now);
    let space = if policy.budget_bytes == 0 { Some(FreeSpace { free_bytes: 0, disks: 0 }) } else { space };
    let Some(space) = space.filter(|_| !(ranking.is_empty() && boosted.is_empty())) else { return Ok(()) };
    let decide = move |view: &dyn View| Ok(decide(view, &ranking, &boosted, policy.budget_bytes, space)?);
    let boost = catalogue.read(decide).await?;
    if boost != Boost::default() {
        catalogue.change(Change::Boost(boost)).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::tests::{TestCatalogue, block};

    const HOUR: Duration = Duration::from_secs(3600);
    const AMPLE: FreeSpace = FreeSpace { free_bytes: 1 << 30, disks: 3 };

    /// Three titles of 1,000 bytes in two copies.
    fn library() -> (TestCatalogue, [BlobId; 3], Plays) {
        let mut bench = TestCatalogue::with_nodes(&[1, 1, 1]);
        let titles = ["a", "b", "c"].map(|key| BlobId(bench.put(key, &[block(1000, &[1, 2])])));
        (bench, titles, Plays::default())
    }

    fn play(plays: &mut Plays, title: BlobId, times: u32) {
        (0..times).for_each(|_| plays.note(title));
    }

    /// The titles with a further copy once nothing changes any more.
    fn converge(bench: &mut TestCatalogue, plays: &Plays, budget_bytes: u64, space: FreeSpace) -> Vec<BlobId> {
        loop {
            let boosted = queries::boosted(&bench.kv).unwrap();
            let boost = decide(&bench.kv, &plays.ranking(&boosted), &boosted, budget_bytes, space).unwrap();
            if boost == Boost::default() {
                return boosted.into_keys().collect();
            }
            let gains = !boost.gain_ids.is_empty();
            bench.run(Ok(Change::Boost(boost))).unwrap();
            assert!(!gains || queries::boosted(&bench.kv).unwrap().values().sum::<u64>() <= budget_bytes);
        }
    }

    #[test]
    fn the_budget_goes_to_the_most_played_and_comes_back_as_they_cool() {
        let (mut bench, [a, b, c], mut plays) = library();
        [(a, 3), (b, 10), (c, 1)].into_iter().for_each(|(title, times)| play(&mut plays, title, times));
        assert_eq!(converge(&mut bench, &plays, 1999, AMPLE), [b]);
        assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), [a, b]);
        plays.decay(3 * HOUR, HOUR);
        assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), [b]);
        plays.decay(HOUR, HOUR);
        assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), []);
    }

    #[test]
    fn only_a_clear_winner_takes_the_copy_from_another() {
        let (mut bench, [a, b, _], mut plays) = library();
        play(&mut plays, a, 10);
        assert_eq!(converge(&mut bench, &plays, 1000, AMPLE), [a]);
        play(&mut plays, b, 15);
        assert_eq!(converge(&mut bench, &plays, 1000, AMPLE), [a]);
        play(&mut plays, b, 10);
        assert_eq!(converge(&mut bench, &plays, 1000, AMPLE), [b]);
    }

    #[test]
    fn copies_give_way_to_a_lack_of_space_or_disks_and_go_with_their_title() {
        let (mut bench, [a, ..], mut plays) = library();
        play(&mut plays, a, 10);
        for scarce in [FreeSpace { free_bytes: 900, ..AMPLE }, FreeSpace { disks: 2, ..AMPLE }] {
            assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), [a]);
            assert_eq!(converge(&mut bench, &plays, 9000, scarce), []);
        }
        assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), [a]);
        bench.delete("a").unwrap();
        assert!(queries::boosted(&bench.kv).unwrap().is_empty());
        assert_eq!(converge(&mut bench, &plays, 9000, AMPLE), []);
    }
}
