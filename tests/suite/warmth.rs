//! Loading and evicting on request, and staying warm over a restart.

use crate::harness::{Sandbox, assert_mentions, wait_until};
use crate::pools::touch;

#[test]
fn prewarm_loads_what_fits_and_evict_writes_it_back() {
    let sandbox = Sandbox::running("-B 32");
    let pages = sandbox.relation("pages", 20);
    assert_mentions(&sandbox.ctl("prewarm pages").succeeds().text(), &["20 of its 20"]);
    touch(&pages, 0..20);
    assert_eq!((sandbox.pool().reads, sandbox.pool().hits), (20, 20));

    pages.write_at(0, b"kept").unwrap();
    let pin = pages.pin(5).unwrap();
    sandbox.ctl("evict pages").fails(1, &["1 of its pages"]);
    drop(pin);
    sandbox.ctl("evict pages").succeeds();
    assert!(sandbox.pool().free == 32 && sandbox.read("data/pages").starts_with(b"kept"));

    pages.extend(100).unwrap();
    assert_mentions(&sandbox.ctl("prewarm pages").succeeds().text(), &["32 of its 120"]);
    sandbox.ctl("prewarm absent").fails(1, &["does not exist"]);
}

#[test]
fn a_clean_restart_loads_the_pages_that_were_resident() {
    let sandbox = Sandbox::running("-B 32");
    let blocks = || (0..10).chain([50, 70, 99]);
    touch(&sandbox.relation("pages", 100), blocks());
    touch(&sandbox.relation("deleted", 1), [0]);
    sandbox.ctl("stop").succeeds();
    std::fs::remove_file(sandbox.path("data/deleted")).unwrap();
    sandbox.start("-B 32");
    wait_until("the pages are back", || sandbox.pool().reads == 13);
    touch(&sandbox.connect().open("pages").unwrap(), blocks());
    assert_eq!(sandbox.pool().reads, 13);

    sandbox.ctl("set autoprewarm=off").succeeds();
    sandbox.ctl("stop").succeeds();
    assert!(!sandbox.path("data/pagepool.resident").exists());
}

#[test]
fn a_clients_panic_leaves_the_policy_its_history() {
    let sandbox = Sandbox::running("-B 8 -c buffer_pool_algorithm=lru");
    let pages = sandbox.relation("pages", 12);
    // The miss at the end tells the policy of the hits before it.
    (0..8).chain(0..4).chain([8]).for_each(|block| drop(pages.read(block).unwrap()));
    let mut client = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        drop(pages.read(0).unwrap());
        panic!("of its own");
    });
    assert_eq!(client.wait().code(), Some(101));
    (9..12).chain(0..4).for_each(|block| drop(pages.read(block).unwrap()));
    assert_eq!(sandbox.pool().reads, 12);
}
