//! `ctl backup`. `BACKUPS` in the environment says how many are taken under load.

use std::fs;

use pagepool::{Backend, Logging};
use pagepool_engine::sys::faults::{Point, Trap};

use super::{PAGE, QUIET, log_files, logged, write};
use crate::harness::*;

const BANKS: [&str; 2] = ["north", "south"];
const ACCOUNTS: u32 = 300;

fn balance(page: &[u8]) -> i64 {
    i64::from_le_bytes(page[..8].try_into().unwrap())
}

/// Moves amounts between the banks, and now and then replaces a relation of its own with a new one.
fn teller(sandbox: &Sandbox, number: usize) -> Child {
    let child = sandbox.child(|parent| {
        let (backend, (number, seed)) = (parent.connect(), parent.receive::<(usize, u64)>());
        let (banks, mut random) =
            (BANKS.map(|name| backend.open(name).unwrap()), fastrand::Rng::with_seed(seed));
        loop {
            let (mut batch, amount) = (backend.batch().unwrap(), random.i64(1..1000));
            for (bank, change) in banks.iter().zip([amount, -amount]) {
                let page = batch.write(bank, random.u32(..ACCOUNTS)).unwrap();
                let new = (balance(page) + change).to_le_bytes();
                // Both ends, so that a torn page shows.
                page[..8].copy_from_slice(&new);
                page[PAGE - 8..].copy_from_slice(&new);
            }
            if random.u8(..20) == 0 { batch.commit_durable() } else { batch.commit() }.unwrap();
            if random.u16(..500) == 0 {
                let draft =
                    backend.create_logged(&format!("draft{number}"), Logging::Checksummed).unwrap();
                draft
                    .set_len(0)
                    .and_then(|()| draft.write_at(0, &[random.u8(1..); 3 * PAGE]))
                    .unwrap();
                backend.rename(draft.name(), &format!("report{number}")).unwrap();
            }
        }
    });
    child.send((number, fastrand::u64(..)));
    child
}

fn assert_balanced(backend: &Backend) {
    let mut total = 0;
    for bytes in BANKS.map(|name| contents(&backend.open(name).unwrap())) {
        assert_eq!(bytes.len(), ACCOUNTS as usize * PAGE);
        assert!(bytes.chunks(PAGE).all(|page| page[..8] == page[PAGE - 8..]));
        total += bytes.chunks(PAGE).map(balance).sum::<i64>();
    }
    assert_eq!(total, 0);
    for report in (0..4).filter_map(|number| backend.open(&format!("report{number}")).ok()) {
        let bytes = contents(&report);
        assert!(bytes[0] != 0 && bytes == [bytes[0]; 3 * PAGE]);
    }
}

#[test]
fn backups_under_transfers_and_kills_all_restore_to_the_right_total() {
    let sandbox = Sandbox::running("-B 128 -c log_file_size=256kB -c max_log_size=1MB");
    let backend = sandbox.connect();
    for (name, logging) in BANKS.into_iter().zip([Logging::Logged, Logging::Checksummed]) {
        backend.create_logged(name, logging).unwrap().extend(ACCOUNTS).unwrap();
    }
    fastrand::seed(1);
    let mut tellers = Vec::from_iter((0..4).map(|number| teller(&sandbox, number)));
    let await_work = |bytes| {
        let before = backend.stats().log.written_bytes;
        wait_until("the tellers have worked", || {
            backend.stats().log.written_bytes >= before + bytes
        });
    };
    for round in 0..std::env::var("BACKUPS").map_or(8, |count| count.parse().unwrap()) {
        // One in four comes after one that is killed.
        let mut doomed = (round % 4 == 0).then(|| sandbox.ctl("backup doomed").spawn());
        await_work(fastrand::u64(1..50_000));
        doomed.iter_mut().for_each(Process::kill);
        let mut backup = sandbox.ctl("backup copy").spawn();
        await_work(fastrand::u64(1..50_000));
        let number = round % tellers.len();
        assert!(is_alive(tellers[number].pid()), "{}", tellers[number].errors());
        tellers[number].kill();
        tellers[number] = teller(&sandbox, number);
        assert!(backup.wait().success(), "{}", backup.errors());

        assert_mentions(
            &sandbox.ctl("verify -D copy").succeeds().text(),
            &["0 damaged or missing"],
        );
        sandbox.ctl("start -D copy -B 16 -c max_backends=2").succeeds();
        assert_balanced(&pagepool::connect(sandbox.path("copy")).unwrap());
        sandbox.ctl("stop -D copy").succeeds();
        sandbox.program("rm").arg("-rf").arg("copy").arg("doomed").succeeds();
    }
}

#[test]
fn a_backup_has_the_settings_the_links_and_the_unlogged_pages() {
    let sandbox =
        Sandbox::running(&format!("{} -c page_size=4kB", QUIET.replace("-B 16", "-B 64")));
    sandbox.ctl("sql").arg("CREATE BUFFER POOL hot HANDLER lru SIZE '64kB'; CREATE TABLE plain () WITH (buffer_pool = hot)").succeeds();
    sandbox.pagepool("put plain").input("dirty").succeeds();
    sandbox.pagepool("put pages --checksums").input("logged").succeeds();
    sandbox.connect().create("sparse").unwrap().write_at(1 << 40, b"far").unwrap();
    fs::hard_link(sandbox.path("data/pages"), sandbox.path("data/link")).unwrap();
    fs::create_dir(sandbox.path("data/folder")).unwrap();

    sandbox.write("full/file", "");
    sandbox.ctl("backup full").fails(1, &["not empty"]);
    assert_eq!(sandbox.list("full"), ["file"]);
    let outcome = sandbox.ctl("backup backups/copy").succeeds();
    assert_mentions(&outcome.text(), &["1 logged and 2 unlogged"]);
    assert_mentions(&outcome.stderr, &["copied 0", "as a power cut would", "\"folder\""]);

    sandbox.ctl("start -D backups/copy -B 64").succeeds();
    let backend = pagepool::connect(sandbox.path("backups/copy")).unwrap();
    let [plain, link, sparse] = ["plain", "link", "sparse"].map(|name| backend.open(name).unwrap());
    assert_eq!((contents(&plain), contents(&link)), (b"dirty".to_vec(), b"logged".to_vec()));
    assert_eq!(
        (link.logging().unwrap(), sparse.len().unwrap(), backend.page_size()),
        (Logging::Checksummed, (1 << 40) + 3, 4096)
    );
    assert!(backend.stats().pools.iter().any(|pool| pool.name == "hot" && pool.reads == 1));
}

#[test]
fn a_backup_that_is_damaged_or_lacks_a_part_says_so() {
    let sandbox = Sandbox::running(QUIET);
    sandbox.connect().create("plain").unwrap().overflow().unwrap().write_at(0, b"fork").unwrap();
    sandbox.ctl("backup copy").succeeds();
    sandbox.write("copy/.overflow.plain", "FORK");
    assert_mentions(
        &sandbox.ctl("verify -D copy").exits_with(1).text(),
        &["\".overflow.plain\" is not as it was"],
    );
    fs::remove_file(sandbox.path("copy/.overflow.plain")).unwrap();
    sandbox.ctl("start -D copy -B 16").fails(1, &["not whole", ".overflow.plain"]);
}

#[test]
fn a_backup_holds_the_log_until_it_dies_and_then_passes_for_no_whole_one() {
    let (sandbox, plan) = Sandbox::with_plan(&format!("{QUIET} -c log_file_size=16kB"));
    let backend = sandbox.connect();
    let pages = logged(&backend, "pages", Logging::Logged);
    let holder = || {
        with_segment(pagepool_admin::cluster(&backend), |it| it.header.redo.backup_lock.0.owner())
    };
    // It is stopped at the first lock that it takes once it has its hold.
    let (point, signal) = (Point::LockTaken, Signal::SIGSTOP);
    plan.set_trap(Some(Trap { point, pid: None, skip: 0, signal, persistent: true }));
    let mut backup = sandbox.ctl("backup copy").spawn();
    let is_holding = || {
        with_segment(pagepool_admin::cluster(&backend), |it| it.header.directory.lock().owner())
            .is_some()
            && holder().is_some()
    };
    wait_until("it holds the log", || {
        is_stopped(backup.pid()) && (is_holding() || (backup.thaw(), false).1)
    });
    plan.set_trap(None);
    let work = || {
        (0..40).for_each(|value| {
            write(&backend, &pages, value).commit().and_then(|()| backend.checkpoint()).unwrap()
        })
    };
    work();
    assert!(log_files(&sandbox) > 40);
    backup.kill();
    work();
    assert!(log_files(&sandbox) < 20);
    for command in ["start -B 16", "verify", "discard-log"] {
        sandbox.ctl(&format!("{command} -D copy")).fails(1, &["unfinished"]);
    }
}

#[test]
fn an_unlogged_file_that_is_put_in_place_during_a_backup_is_whole_in_it() {
    let sandbox = Sandbox::running(QUIET);
    let (backend, builder) = (sandbox.connect(), sandbox.connect());
    let new = builder.create("new").unwrap();
    new.write_at(0, b"half").unwrap();
    let (session, mut is_due) = (backend.as_ref(), true);
    let mut finish_it = |done, _| {
        if done > 0 && std::mem::take(&mut is_due) {
            new.write_at(0, b"whole").and_then(|()| builder.rename("new", "accounts")).unwrap();
        }
    };
    let steps = (|| backend.checkpoint(), |_: &_| Ok(()));
    let parts = (&session.slot, &session.storage);
    pagepool_engine::storage::backup::take(parts, &sandbox.path("copy"), steps, &mut finish_it)
        .unwrap();
    assert_eq!(sandbox.read("copy/accounts"), b"whole");
}
