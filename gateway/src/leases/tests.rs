use std::{net::Ipv4Addr, rc::Rc};

use http::{HeaderMap, header};

use super::{table::MAX_DISPLACED, *};

const FILM: u64 = 7;
const AT_ONCE: Duration = Duration::ZERO;

fn viewer(host: u8, headers: &[(header::HeaderName, &str)], name: Option<&str>) -> Viewer {
    let headers: HeaderMap = headers.iter().map(|(name, value)| (name.clone(), value.parse().unwrap())).collect();
    Viewer::of(&headers, Ipv4Addr::new(127, 0, 0, host).into(), name.map(String::from))
}

fn anonymous() -> Viewer {
    viewer(1, &[], None)
}

fn named(name: &str) -> Viewer {
    viewer(1, &[], Some(name))
}

/// The same player's next request, with the cookie that it was given.
fn returning(first: &Viewer) -> Viewer {
    let given = first.new_cookie().unwrap();
    let cookie = given.to_str().unwrap().split(';').next().unwrap();
    viewer(1, &[(header::COOKIE, &format!("theme=dark; {cookie}"))], None)
}

/// A table with one lease of `owner`'s, and a way to ask whether that is still held.
fn table_with(owner: &Viewer) -> (Table<Rc<()>>, EntryId, impl Fn() -> bool + use<>) {
    let mut table = Table::new();
    let (lease, id) = table.insert(FILM, owner.clone(), Rc::new(()));
    let lease = Rc::downgrade(&lease);
    (table, id, move || lease.strong_count() > 0)
}

#[test]
fn a_lease_lingers_afresh_after_each_response_and_is_then_given_back() {
    let (owner, start) = (anonymous(), Instant::now());
    let (mut table, id, is_held) = table_with(&owner);
    table.finish(id, start);
    assert!(table.resume(FILM + 1, &returning(&owner)).is_none());
    let (_, id) = table.resume(FILM, &returning(&owner)).unwrap();
    table.finish(id, start + LINGER / 2);
    table.expire(FILM, start + LINGER);
    assert!(is_held());
    table.expire(FILM, start + LINGER / 2 + LINGER);
    assert!(!is_held());
}

#[test]
fn a_lease_in_use_goes_only_to_a_viewer_who_proves_to_own_it() {
    let owner = anonymous();
    let (mut table, _, _) = table_with(&owner);
    assert!(table.inherit(FILM, &anonymous(), AT_ONCE, Instant::now()).is_none());
    assert!(table.displace(FILM, &anonymous()).is_none());
    assert!(table.displace(FILM, &returning(&anonymous())).is_none());
    assert!(table.resume(FILM, &returning(&owner)).is_none());
    assert!(table.displace(FILM, &returning(&owner)).is_some());
}

#[test]
fn a_name_is_good_from_one_address() {
    let (mut table, _, _) = table_with(&named("1"));
    assert!(table.displace(FILM, &viewer(2, &[], Some("1"))).is_none());
    assert!(table.displace(FILM, &named("1")).is_some());
    assert_eq!(named("1").new_cookie(), None);
}

#[test]
fn only_a_viewer_who_looks_the_same_inherits_and_cannot_then_be_displaced() {
    let (owner, now) = (anonymous(), Instant::now());
    let (mut table, id, _) = table_with(&owner);
    table.finish(id, now);
    for other in [viewer(2, &[], None), viewer(1, &[(header::USER_AGENT, "VLC")], None), named("a")] {
        assert!(table.inherit(FILM, &other, AT_ONCE, now).is_none(), "{other:?}");
    }
    assert!(table.inherit(FILM, &anonymous(), GRACE, now).is_none());
    assert!(table.inherit(FILM, &anonymous(), GRACE, now + GRACE).is_some());
    assert!(table.displace(FILM, &returning(&owner)).is_none());
}

#[test]
fn the_lease_of_a_viewer_who_has_shown_an_identity_is_never_inherited() {
    for owner in [named("a"), returning(&anonymous())] {
        let (mut table, id, is_held) = table_with(&owner);
        table.finish(id, Instant::now());
        assert!(table.inherit(FILM, &anonymous(), AT_ONCE, Instant::now()).is_none());
        table.insert(FILM, anonymous(), Rc::new(()));
        assert!(is_held());
    }
}

#[test]
fn a_displaced_response_that_ends_leaves_the_lease_in_use() {
    let (owner, now) = (named("a"), Instant::now());
    let (mut table, older, is_held) = table_with(&owner);
    let (_, newer) = table.displace(FILM, &owner).unwrap();
    table.finish(older, now);
    table.expire(FILM, now + LINGER);
    assert!(is_held());
    table.finish(newer, now);
    table.expire(FILM, now + LINGER);
    assert!(!is_held());
}

#[test]
fn a_lease_does_not_linger_once_its_player_has_a_newer_one() {
    let (mut table, id, is_held) = table_with(&named("a"));
    table.insert(FILM, named("a"), Rc::new(()));
    assert!(is_held());
    table.finish(id, Instant::now());
    assert!(!is_held());

    let (mut table, id, is_held) = table_with(&anonymous());
    table.finish(id, Instant::now());
    table.insert(FILM, anonymous(), Rc::new(()));
    assert!(!is_held());
}

#[test]
fn displaced_responses_are_bounded_for_each_lease_and_in_all() {
    let mut table = Table::new();
    let mut ids = Vec::new();
    for number in 0..MAX_DISPLACED {
        let owner = named(&number.to_string());
        table.insert(FILM, owner.clone(), ());
        ids.extend((0..10).filter_map(|_| table.displace(FILM, &owner)).map(|((), id)| id));
        assert_eq!(ids.len(), MAX_DISPLACED.min(2 * (number + 1)));
    }
    table.finish(ids[0], Instant::now());
    assert!(table.displace(FILM, &named("63")).is_some());
}
