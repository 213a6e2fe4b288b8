//! Named pools, below the SQL.

use pagepool::{Backend, Error, PoolStats, Relation};
use pagepool_admin::named_pools;
use pagepool_admin::named_pools::Change;

use crate::harness::{Sandbox, assert_mentions, contents, random_bytes, wait_until};

const PAGE: u64 = 8192;

pub fn create(backend: &Backend, name: &str, policy: &str, frames: u64) {
    let change =
        Change::CreatePool { name: name.into(), policy: policy.into(), bytes: Some(frames * PAGE) };
    named_pools::alter(backend, &change).unwrap();
}

pub fn assign(backend: &Backend, relation: &str, main: Option<&str>, overflow: Option<&str>) {
    let [main, overflow] = [main, overflow].map(|pool| Some(pool.map(str::to_owned)));
    named_pools::alter(backend, &Change::Assign { relation: relation.into(), main, overflow })
        .unwrap();
}

fn resize(backend: &Backend, name: &str, frames: u64) -> pagepool::Result<Vec<String>> {
    named_pools::alter(backend, &Change::Resize { name: name.into(), bytes: frames * PAGE })
}

pub fn stats(backend: &Backend, name: &str) -> PoolStats {
    backend.stats().pools.into_iter().find(|pool| pool.name == name).unwrap()
}

pub fn touch(relation: &Relation, blocks: impl IntoIterator<Item = u32>) {
    blocks.into_iter().for_each(|block| drop(relation.read(block).unwrap()));
}

/// A sandbox of 96 frames, 32 of them in the pool `side`, which holds the relation `pages`.
fn with_side_pool(policy: &str) -> (Sandbox, Backend, Relation) {
    let sandbox = Sandbox::running("-B 96");
    let backend = sandbox.connect();
    create(&backend, "side", policy, 32);
    assign(&backend, "pages", Some("side"), None);
    let pages = backend.create("pages").unwrap();
    pages.extend(100).unwrap();
    (sandbox, backend, pages)
}

#[test]
fn growing_loses_no_page_and_shrinking_gives_up_the_coldest() {
    for policy in ["yaclock", "clock", "lru", "arc", "s3fifo"] {
        let (sandbox, backend, pages) = with_side_pool(policy);
        touch(&pages, 0..32);
        resize(&backend, "side", 64).unwrap();
        (0..64).for_each(|block| pages.write_at(block * PAGE, &[block as u8]).unwrap());
        let grown = stats(&backend, "side");
        assert_eq!(
            (grown.nbuffers, grown.reads, grown.evictions, sandbox.pool().nbuffers),
            (64, 64, 0, 32)
        );

        touch(&pages, (20..32).cycle().take(60));
        resize(&backend, "side", 16).unwrap();
        touch(&pages, 20..32);
        assert_eq!(
            (stats(&backend, "side").nbuffers, stats(&backend, "side").reads),
            (16, 64),
            "{policy}"
        );
        assert!((0..64).all(|block| pages.read(block).unwrap()[0] == block as u8));
        sandbox.assert_sound();
    }
}

#[test]
fn pinned_frames_are_oversubscribed_until_the_writer_hands_them_over() {
    let (sandbox, backend, pages) = with_side_pool("keep");
    let pins = Vec::from_iter((0..20).map(|block| pages.pin(block).unwrap()));
    assert_mentions(&resize(&backend, "side", 16).unwrap().concat(), &["4 frames"]);
    let side = stats(&backend, "side");
    assert_eq!((side.nbuffers, side.target_buffers, side.oversubscribed), (20, 16, 4));
    let drop_side = Change::DropPool { name: "side".into(), restrict: false };
    assert_mentions(
        &assert_fails!(named_pools::alter(&backend, &drop_side), Error::Refused(_)),
        &["20 pinned"],
    );
    drop(pins);
    wait_until("the frames have moved", || sandbox.pool().nbuffers == 80);
    sandbox.assert_sound();
}

#[test]
fn a_drop_flushes_and_sends_the_relations_back() {
    let (sandbox, backend, pages) = with_side_pool("lirs");
    let bytes = random_bytes(1, 20 * PAGE as usize);
    pages.write_at(0, &bytes).unwrap();
    named_pools::alter(&backend, &Change::DropPool { name: "side".into(), restrict: false })
        .unwrap();
    assert!(sandbox.read("data/pages").starts_with(&bytes) && contents(&pages).starts_with(&bytes));
    assert_eq!(
        (backend.stats().pools.len(), sandbox.pool().nbuffers, sandbox.pool().reads),
        (1, 96, 100)
    );
    create(&backend, "next", "lru", 16);
    assert_eq!(stats(&backend, "next").reads, 0);
}

#[test]
fn a_relation_that_moves_has_one_copy_of_each_page() {
    let (sandbox, backend, pages) = with_side_pool("clock");
    touch(&pages, 0..8);
    let mut held = pages.exclusive(3).unwrap();
    assign(&backend, "pages", None, None);
    held.update(|page| page[0] = 7).unwrap();
    let frame = held.frame();
    assert_eq!(pages.pin(3).unwrap().frame(), frame);
    drop(held);
    wait_until("the last page has left", || stats(&backend, "side").free == 32);
    assert_eq!((pages.read(3).unwrap()[0], sandbox.pool().reads), (7, 1));
}

#[test]
fn the_overflow_fork_has_its_own_pool_and_goes_with_its_relation() {
    let (sandbox, backend, pages) = with_side_pool("clock");
    create(&backend, "blobs", "jam", 16);
    let overflow = pages.overflow().unwrap();
    overflow.write_at(0, b"large").unwrap();
    assert_eq!(stats(&backend, "side").reads, 1);
    assign(&backend, "pages", Some("side"), Some("blobs"));
    assert_eq!((contents(&overflow), stats(&backend, "blobs").reads), (b"large".to_vec(), 1));
    backend.drop_relation("pages").unwrap();
    assert_fails!(overflow.read(0), Error::Dropped);
    assert!(!sandbox.list("data").iter().any(|name| name.ends_with("pages")));
}

#[test]
fn pools_come_back_on_restart_as_far_as_they_fit() {
    let (sandbox, backend, _) = with_side_pool("car");
    create(&backend, "other", "lru", 40);
    let restart = |frames: u32| {
        let warnings = sandbox.ctl(&format!("restart -B {frames}")).succeeds().stderr;
        let pools = sandbox.connect().stats().pools;
        (
            warnings,
            Vec::from_iter(
                pools.iter().map(|pool| format!("{} {} {}", pool.name, pool.policy, pool.nbuffers)),
            ),
        )
    };
    let (warnings, pools) = restart(40);
    assert_eq!(pools, ["default yaclock 16", "side car 24"]);
    assert_mentions(&warnings, &["24 of its 32", "0 of its 40"]);
    assert_eq!(restart(96).1, ["default yaclock 24", "side car 32", "other lru 40"]);
    let backend = sandbox.connect();
    touch(&backend.open("pages").unwrap(), 0..3);
    assert_eq!(stats(&backend, "side").reads, 3);
    let writers =
        || sandbox.status().backends.iter().filter(|backend| backend.kind == "writer").count();
    wait_until("each pool has a writer", || writers() == 3);
}

#[test]
fn a_catalog_of_format_1_opens_and_any_other_is_refused() {
    let sandbox = Sandbox::new();
    let catalog = r#"{"format": 1, "next_oid": 16385, "assignments": {"pages": {"main": 16384, "overflow": null}},
        "pools": [{"oid": 16384, "name": "side", "policy": "arc", "bytes": 131072, "remainder": false}]}"#;
    for (text, cause) in [
        (catalog.replace("\"format\": 1", "\"format\": 2"), "format 2"),
        (catalog[..40].to_owned(), "damaged"),
    ] {
        sandbox.write("data/pagepool.catalog", &text);
        sandbox.ctl("start -B 32").fails(1, &["pagepool.catalog", cause]);
        assert_eq!(sandbox.read("data/pagepool.catalog"), text.as_bytes());
    }
    sandbox.write("data/pagepool.catalog", catalog);
    sandbox.start("-B 32");
    touch(&sandbox.relation("pages", 1), [0]);
    assert_eq!(stats(&sandbox.connect(), "side").reads, 1);
}

#[test]
fn there_can_be_sixty_four_named_pools() {
    let sandbox = Sandbox::running("-B 1100");
    let backend = sandbox.connect();
    for number in 0..64 {
        create(&backend, &format!("p{number}"), ["adaptive", "lirs2"][number % 2], 16);
        assign(&backend, &format!("r{}", number % 60), Some(&format!("p{number}")), None);
        backend
            .create(&format!("r{}", number % 60))
            .unwrap()
            .write_at(0, &[1; 20 * PAGE as usize])
            .unwrap();
    }
    let one_more = Change::CreatePool { name: "more".into(), policy: "lru".into(), bytes: None };
    assert_mentions(
        &assert_fails!(named_pools::alter(&backend, &one_more), Error::Refused(_)),
        &["64"],
    );
    assert!(backend.stats().pools[1..].iter().all(|pool| (pool.nbuffers, pool.reads) == (16, 20)));
    sandbox.assert_sound();
}
