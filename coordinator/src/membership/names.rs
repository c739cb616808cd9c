//! Keeps the members' names in the catalogue, so that a later leader can name one that is down.
//!
//! Members state their names in the messages that they send anyway, and the leader shows those at once. Storing them
//! is separate, because it must wait until an upgrade from a release with no names is over.

use std::{collections::BTreeMap, time::Duration};

use capstan_proto::failure::Failure;
use tokio::time::sleep;

use crate::{
    catalogue::{
        command::Change,
        names::{self, SetNames},
        queries,
    },
    consensus::kv::View,
    fleet::SharedFleet,
    replicated::ReplicatedCatalogue,
};

const INTERVAL: Duration = Duration::from_millis(250);
const MAX_NAMES_PER_COMMAND: usize = 1024;

/// Loads the other coordinators' stored names, whether or not this one leads, until the future is dropped.
pub(crate) async fn follow(catalogue: &ReplicatedCatalogue) {
    loop {
        // A store that cannot be read is reported elsewhere.
        load(catalogue).await.ok();
        sleep(INTERVAL).await;
    }
}

async fn load(catalogue: &ReplicatedCatalogue) -> Result<(), Failure> {
    let ids: Vec<_> = catalogue.consensus.members().iter().map(|member| member.id).collect();
    catalogue.consensus.names.load(catalogue.read(move |view| Ok(names::of(view, &ids)?)).await?);
    Ok(())
}

/// Stores the names that have changed, for as long as the term lasts.
pub(crate) async fn run(catalogue: &ReplicatedCatalogue, fleet: &SharedFleet) {
    let mut stored = None;
    loop {
        if let Err(failure) = store(catalogue, fleet, &mut stored).await {
            tracing::trace!(%failure, "the members' names are not stored yet");
        }
        sleep(INTERVAL).await;
    }
}

/// Commits any changed names. `stored` caches the catalogue's names, which only this task changes during a term.
async fn store(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    stored: &mut Option<BTreeMap<u64, String>>,
) -> Result<(), Failure> {
    if stored.is_none() {
        // A name must not be what raises the catalogue's format, since that also waits for the nodes to be upgraded.
        let read = |view: &dyn View| Ok(queries::totals(view)?.is_upgraded().then(|| names::all(view)).transpose()?);
        *stored = catalogue.read(read).await?;
    }
    let Some(known) = stored else { return Ok(()) };
    let coordinators = catalogue.consensus.members().into_iter().map(|member| (member.id, member.name));
    let mut current: BTreeMap<_, _> = coordinators.collect();
    current.extend(fleet.read().nodes().map(|node| (node.id.0, node.name.clone())));
    let names = changes(known, current);
    if !names.is_empty() {
        *stored = None;
        catalogue.change(Change::SetNames(SetNames { names })).await?;
    }
    Ok(())
}

/// Returns the updates that bring the `stored` names into line with the `current` members. An empty name in `current`
/// is unknown and changes nothing; an empty name in the result deletes the stored one.
fn changes(stored: &BTreeMap<u64, String>, current: BTreeMap<u64, String>) -> BTreeMap<u64, String> {
    let gone: Vec<_> = stored.keys().filter(|id| !current.contains_key(id)).map(|&id| (id, String::new())).collect();
    let new = current.into_iter().filter(|(id, name)| !name.is_empty() && stored.get(id) != Some(name));
    new.chain(gone).take(MAX_NAMES_PER_COMMAND).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names<const N: usize>(pairs: [(u64, &str); N]) -> BTreeMap<u64, String> {
        pairs.into_iter().map(|(id, name)| (id, name.to_owned())).collect()
    }

    #[test]
    fn the_stored_names_follow_the_members() {
        let stored = names([(1, "same"), (2, "old"), (3, "silent"), (4, "removed")]);
        let current = names([(1, "same"), (2, "new"), (3, ""), (5, "joined")]);
        assert_eq!(changes(&stored, current), names([(2, "new"), (4, ""), (5, "joined")]));
    }
}
