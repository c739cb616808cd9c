//! Whether the operations on one key are linearizable.
//!
//! It goes through the answers in order of time, and keeps every state that could explain them so far. An operation
//! takes effect as late as it can: only when some answer needs it.

use std::collections::{BTreeSet, HashMap, VecDeque};

/// What a key holds.
pub(crate) type Value = Option<u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Put(u64),
    Get(Value),
    /// With whether there was an object, if that is known.
    Delete(Option<bool>),
}

impl Action {
    /// The value afterwards, unless this cannot happen to `value`.
    pub(super) fn apply(self, value: Value) -> Option<Value> {
        match self {
            Self::Put(new) => Some(Some(new)),
            Self::Get(seen) => (seen == value).then_some(value),
            Self::Delete(found) => found.is_none_or(|found| found == value.is_some()).then_some(None),
        }
    }
}

/// Times are ticks of one counter, so no two are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Operation {
    pub(crate) action: Action,
    pub(crate) asked: u64,
    /// With no answer, it may take effect at any later time, or never.
    pub(crate) answered: Option<u64>,
}

type Indices = BTreeSet<usize>;

#[derive(Clone, Default)]
struct State {
    value: Value,
    /// Operations that have taken effect, and whose answers are still to come.
    early: Indices,
    /// Those that have taken effect, and will never be answered.
    spent: Indices,
}

/// Returns the first operation whose answer no order explains. The key begins with no object.
pub(crate) fn check(operations: &[Operation]) -> Result<(), Operation> {
    let mut events: Vec<_> = (operations.iter().enumerate())
        .flat_map(|(index, it)| [Some(it.asked), it.answered].into_iter().flatten().map(move |time| (time, index)))
        .collect();
    events.sort_unstable();
    let (mut open, mut states) = (Indices::new(), vec![State::default()]);
    for (_, index) in events {
        if !open.insert(index) {
            states = explain(index, states, &open, operations);
            open.remove(&index);
        }
        if states.is_empty() {
            return Err(operations[index]);
        }
    }
    Ok(())
}

/// The states in which `answered` has taken effect, after any of the other `open` operations.
fn explain(answered: usize, mut states: Vec<State>, open: &Indices, operations: &[Operation]) -> Vec<State> {
    states.sort_by_key(|state| state.spent.len());
    let (mut queue, mut explained) = (VecDeque::from(states), Vec::new());
    let mut seen: HashMap<_, Vec<Indices>> = HashMap::new();
    while let Some(mut state) = queue.pop_front() {
        // A like state that has spent less can do all that this one can.
        let alike = seen.entry((state.value, state.early.clone())).or_default();
        if alike.iter().any(|spent| spent.is_subset(&state.spent)) {
            continue;
        }
        alike.push(state.spent.clone());
        if state.early.remove(&answered) {
            explained.push(state);
            continue;
        }
        for &index in open.iter().filter(|index| !state.early.contains(index) && !state.spent.contains(index)) {
            let Some(value) = operations[index].action.apply(state.value) else { continue };
            let mut next = State { value, ..state.clone() };
            if operations[index].answered.is_some() { &mut next.early } else { &mut next.spent }.insert(index);
            queue.push_back(next);
        }
    }
    explained
}
