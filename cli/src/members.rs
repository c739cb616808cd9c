//! Finds the node, coordinator or gateway that the user has named, and chooses the names that tables show for them.

use std::collections::BTreeMap;

use anyhow::Result;
use capstan_proto::{
    member::{self, Label},
    names::excerpt,
    v1::NodeStatus,
};

use crate::exit::Stop;

/// The most candidates that an error message lists.
const MAX_CHOICES: usize = 8;

/// Finds the only member of `all` that has this name, address or id. `role`, such as `node`, is for the error message.
pub(crate) fn choose<'a, T>(all: &'a [T], role: &str, word: &str) -> Result<&'a T>
where
    &'a T: Into<Label<'a>>,
{
    let words = |some: &[&'a T]| choices(some.iter().map(|&one| one.into().word(all)));
    match &member::find(all, word)[..] {
        [only] => Ok(only),
        [] => {
            let known = if all.is_empty() { "none".to_owned() } else { words(&all.iter().collect::<Vec<_>>()) };
            Err(Stop::NotFound(format!("there is no {role} {}; the cluster has {known}", excerpt(word))).into())
        }
        several => Err(Stop::usage(format!("several {role}s go by {}; use one of {}", excerpt(word), words(several)))),
    }
}

/// Joins the first few words with commas, and counts the rest.
pub(crate) fn choices(words: impl ExactSizeIterator<Item = String>) -> String {
    let more = words.len().saturating_sub(MAX_CHOICES);
    let listed = words.take(MAX_CHOICES).collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{listed} and {more} more") } else { listed }
}

/// The plainest unambiguous name of each node, by its id. Commands accept these names too.
pub(crate) fn node_words(nodes: &[NodeStatus]) -> BTreeMap<u64, String> {
    nodes.iter().map(|node| (node.id, Label::from(node).word(nodes))).collect()
}
