use std::time::Duration;

use weft_core::proto::{Create, Place};

use super::*;

const TERM: u64 = 3;

fn recall(cache: &mut MetadataCache, inodes: &[u64]) {
    let recalls = Recalls { term: TERM, inodes: inodes.into(), ..Recalls::default() };
    cache.obey(&recalls, Instant::now() + Duration::from_secs(3600));
}

fn inode(number: u64) -> Inode {
    Inode { number, ..Inode::default() }
}

#[test]
fn a_reply_that_was_overtaken_by_its_recall_or_is_from_another_term_is_not_kept() {
    let mut cache = MetadataCache::default();
    let asked = cache.now();
    recall(&mut cache, &[5]);
    for (number, lease) in [(5, TERM), (6, TERM - 1), (7, 0), (8, TERM)] {
        cache.keep(asked, &inode(number), lease);
    }
    assert_eq!([5, 6, 7, 8].map(|number| cache.inode(number).is_some()), [false, false, false, true]);
}

#[test]
fn names_do_not_survive_a_break_in_the_lease_of_their_directory() {
    let mut cache = MetadataCache::default();
    recall(&mut cache, &[]);
    let tenure = cache.keep(cache.now(), &inode(1), TERM).unwrap();
    cache.keep_name(tenure, b"absent", None);
    assert_eq!(cache.child(1, b"absent"), Some(None));
    recall(&mut cache, &[1]);
    cache.keep(cache.now(), &inode(1), TERM).unwrap();
    assert_eq!(cache.child(1, b"absent"), None);
}

#[test]
fn nothing_is_served_after_the_lease_or_while_an_own_change_is_in_doubt() {
    let mut cache = MetadataCache::default();
    recall(&mut cache, &[]);
    cache.keep(cache.now(), &inode(1), TERM);
    cache.obey(&Recalls { term: TERM, ..Recalls::default() }, Instant::now());
    assert_eq!(cache.inode(1), None);
    recall(&mut cache, &[]);
    assert_eq!(cache.inode(1), Some(inode(1)));
    cache.doubt();
    assert_eq!(cache.inode(1), None);
    cache.resolve(1);
    assert_eq!(cache.inode(1), None);
}

fn leased(number: u64, kind: FileKind, delegated: bool) -> Leased {
    Leased { inode: Some(Inode { kind: kind.into(), links: 1, ..inode(number) }), lease: TERM, delegated }
}

/// Directory 1 with the file 2 under the name "old", both delegated.
fn with_delegations() -> MetadataCache {
    let mut cache = MetadataCache::default();
    recall(&mut cache, &[]);
    let changed = vec![leased(1, FileKind::Directory, true), leased(2, FileKind::Regular, true)];
    let reply = MutationReply { changed, time_ns: 1, ..MutationReply::default() };
    cache.absorb(cache.now(), &reply, &[(1, b"old", Some(Some(2)))], Some(1));
    cache
}

#[test]
fn a_name_is_known_to_be_absent_only_while_every_name_is_kept() {
    let mut cache = with_delegations();
    assert_eq!(cache.child(1, b"other"), Some(None));
    (0..NAMES).for_each(|nth| cache.keep_name(u64::MAX, &nth.to_le_bytes(), None));
    assert_eq!((cache.child(1, b"old"), cache.child(1, b"other")), (None, None));
}

#[test]
fn deferred_changes_show_until_their_own_commit_and_no_earlier_one_hides_them() {
    let (mut cache, place) = (with_delegations(), Place::new(1, b"old"));
    let create = Create { place: Some(place.clone()), number: 9, ..Create::default() };
    assert!(cache.defer_create(1, &create).is_none(), "the name is taken");
    assert!(cache.defer_unlink(1, &place).is_some());
    assert_eq!((cache.child(1, b"old"), cache.inode(2)), (Some(None), None));
    assert!(cache.defer_create(2, &create).is_some());
    let reply =
        MutationReply { changed: vec![leased(1, FileKind::Directory, true)], deleted: vec![2], ..Default::default() };
    cache.absorb(cache.now(), &reply, &[(1, b"old", Some(None))], None);
    cache.retire(1);
    assert_eq!(cache.child(1, b"old").flatten().map(|file| file.number), Some(9));
    cache.retire(2);
    assert_eq!(cache.child(1, b"old"), Some(None));
}

#[test]
fn a_delegation_does_not_outlive_the_order_to_surrender_even_if_it_arrives_later() {
    let (mut cache, place) = (with_delegations(), Place::new(1, b"old"));
    let asked = cache.now();
    cache.obey(&Recalls { term: TERM, surrender: 1, ..Recalls::default() }, Instant::now() + Duration::from_secs(60));
    for late in [leased(1, FileKind::Directory, true), leased(2, FileKind::Regular, true)] {
        cache.keep_leased(asked, &late).unwrap();
    }
    assert!(cache.defer_unlink(1, &place).is_none());
}

#[test]
fn a_recall_waits_for_what_was_lent_and_then_nothing_more_is_lent() {
    let mut cache = with_delegations();
    let file = cache.inode(2).unwrap();
    assert!(!cache.lend(&Inode { size: 1, ..file.clone() }, None) && !cache.lend(&file, Some((1, b"other"))));
    assert!(cache.lend(&file, Some((1, b"old"))));
    let recalling = |inode| Recalls { inodes: vec![inode], ..Recalls::default() };
    assert_eq!(cache.call_in_loans(&recalling(3)), None);
    assert!(cache.lend(&file, None));
    assert!(cache.call_in_loans(&recalling(1)).unwrap() > Instant::now() + LOAN_TIME);
    assert!(!cache.lend(&file, None));
}
