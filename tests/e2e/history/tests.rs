use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::checker::{
    Action::{self, Delete, Get, Put},
    Operation, Value, check,
};

const NEVER: u64 = u64::MAX;

fn accepts(history: &[(Action, u64, u64)]) -> bool {
    let operation =
        |&(action, asked, answered)| Operation { action, asked, answered: Some(answered).filter(|&at| at != NEVER) };
    check(&history.iter().map(operation).collect::<Vec<_>>()).is_ok()
}

#[test]
fn a_read_sees_the_last_write_or_one_under_way_and_never_goes_back() {
    let (old, new) = ((Put(1), 0, 1), (Put(2), 2, 9));
    assert!(accepts(&[old, new, (Get(Some(1)), 3, 4), (Get(Some(2)), 5, 6)]));
    assert!(!accepts(&[old, new, (Get(Some(2)), 3, 4), (Get(Some(1)), 5, 6)]));
    assert!(!accepts(&[old, new, (Get(Some(1)), 10, 11)]), "stale");
    assert!(!accepts(&[old, (Get(None), 2, 3)]), "lost");
    assert!(!accepts(&[(Get(Some(2)), 0, 1), new]), "from the future");
}

#[test]
fn an_unanswered_write_happens_at_most_once() {
    let (unanswered, answered) = ((Put(1), 0, NEVER), (Put(2), 3, 4));
    assert!(accepts(&[unanswered, (Get(None), 1, 2)]));
    assert!(accepts(&[unanswered, answered, (Get(Some(1)), 5, 6)]));
    assert!(!accepts(&[unanswered, (Get(Some(1)), 1, 2), answered, (Get(Some(1)), 5, 6)]));
}

#[test]
fn an_object_is_deleted_once_and_stays_so() {
    let (put, delete) = ((Put(1), 0, 1), (Delete(Some(true)), 2, 5));
    assert!(accepts(&[put, delete, (Delete(Some(false)), 3, 4)]));
    assert!(!accepts(&[put, delete, (Delete(Some(true)), 3, 4)]));
    assert!(!accepts(&[put, delete, (Get(Some(1)), 6, 7)]));
}

/// The definition itself: tries every order.
fn some_order_works(left: &[Operation], value: Value) -> bool {
    let Some(first_answer) = left.iter().filter_map(|operation| operation.answered).min() else { return true };
    left.iter().filter(|next| next.asked < first_answer).any(|next| {
        let rest: Vec<_> = left.iter().copied().filter(|other| other != next).collect();
        next.action.apply(value).is_some_and(|value| some_order_works(&rest, value))
    })
}

#[test]
fn the_checker_agrees_with_trying_every_order() {
    const HISTORIES: u32 = 5000;
    let (mut random, mut accepted) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..HISTORIES {
        let mut times: Vec<u64> = (0..14).collect();
        times.shuffle(&mut random);
        let operation = |times: &[u64]| {
            let (value, found) = (random.random_range(0..2), random.random());
            let actions = [Put(value), Put(value), Get(Some(value)), Get(None), Delete(Some(found)), Delete(None)];
            let (action, answered) = (actions[random.random_range(0..6)], random.random_bool(0.8));
            Operation { action, asked: times[0].min(times[1]), answered: answered.then_some(times[0].max(times[1])) }
        };
        let history: Vec<_> = times.chunks(2).map(operation).collect();
        assert_eq!(check(&history).is_ok(), some_order_works(&history, None), "{history:#?}");
        accepted += u32::from(check(&history).is_ok());
    }
    assert!((HISTORIES / 5..HISTORIES * 4 / 5).contains(&accepted), "{accepted} were accepted");
}
