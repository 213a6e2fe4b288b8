//! What people do to the files of logged relations. Every durable commit comes back, or there is a refusal
//! whose way out works.

use std::collections::BTreeMap;
use std::fs;

use pagepool::{Access, Error, Logging};

use super::{PAGE, QUIET, logged, lose_segment, recovered, shell, write};
use crate::death::kill_daemon;
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Daemon {
    Stopped,
    Crashed,
    /// It crashes afterwards.
    Running,
}

type Model = BTreeMap<String, Vec<u8>>;

/// Changes up to a page of bytes, durably.
fn commit(
    sandbox: &Sandbox,
    model: &mut Model,
    name: &str,
    random: &mut fastrand::Rng,
) -> pagepool::Result<()> {
    let (backend, start) = (sandbox.connect(), random.usize(..7 * PAGE));
    let relation = match name.strip_prefix(".overflow.") {
        Some(main) => backend.open(main)?.overflow()?,
        None => backend.open(name)?,
    };
    assert_ne!(relation.logging()?, Logging::Unlogged, "{name}");
    let (mut batch, bytes) =
        (backend.batch()?, random_bytes(random.u64(..), if random.bool() { PAGE } else { 20 }));
    batch.write_at(&relation, start as u64, &bytes)?;
    batch.commit_durable()?;
    model.get_mut(name).unwrap()[start..][..bytes.len()].copy_from_slice(&bytes);
    Ok(())
}

/// Three files with commits before and after a checkpoint. `../early` has them from before the first ones.
fn populate(sandbox: &Sandbox, random: &mut fastrand::Rng) -> Model {
    let backend = sandbox.connect();
    let [accounts, other] = ["accounts", "other"].map(|name| {
        backend
            .create_logged(name, if random.bool() { Logging::Logged } else { Logging::Checksummed })
            .unwrap()
    });
    let mut model = Model::new();
    for relation in [accounts.overflow().unwrap(), accounts, other] {
        let bytes = random_bytes(random.u64(..), 8 * PAGE);
        relation.write_at(0, &bytes).unwrap();
        model.insert(relation.name().to_owned(), bytes);
    }
    backend.checkpoint().unwrap();
    shell(sandbox, "mkdir ../early; cp accounts .overflow.accounts ../early");
    for is_last in [false, true] {
        for name in Vec::from_iter(model.keys().cloned()) {
            commit(sandbox, &mut model, &name, random).unwrap();
        }
        if !is_last {
            // So that the later commits cannot make up for all that the early copy lacks.
            let (end, bytes) = (8 * PAGE - 1, model.get_mut("accounts").unwrap());
            bytes[end] ^= 1;
            backend.open("accounts").unwrap().write_at(end as u64, &bytes[end..]).unwrap();
            backend.checkpoint().unwrap();
        }
    }
    model
}

/// What is done, and how it is undone if that is asked for.
const HARMLESS: [&str; 8] = [
    "ln accounts ledger",
    "ln accounts ../link",
    "rm .logged.accounts",
    "echo nonsense > .logged.accounts",
    "cp accounts ledger; cp .logged.accounts .logged.ledger",
    "cp other ledger; cp .logged.accounts .logged.ledger",
    "cp accounts copy; cat copy > accounts",
    "mv accounts aside; mv aside accounts",
];
const HARMFUL: [(&str, &str); 8] = [
    (
        "mv accounts ledger; mv .logged.accounts .logged.ledger",
        "mv ledger accounts; mv .logged.ledger .logged.accounts",
    ),
    ("mv accounts ledger", "mv ledger accounts"),
    ("mv accounts ../away", "mv ../away accounts"),
    ("mv accounts ledger; cp other accounts", "mv ledger accounts"),
    (
        "mv accounts x; mv other accounts; mv x other",
        "mv accounts x; mv other accounts; mv x other",
    ),
    ("mv .overflow.accounts ../away", "mv ../away .overflow.accounts"),
    ("mv .overflow.accounts ledger", "mv ledger .overflow.accounts"),
    ("ln accounts ledger; rm accounts", "ln ledger accounts"),
];
/// With no commit in the log, these are the user's own restore.
const REPLACEMENTS: [(&str, &str); 5] = [
    ("cp accounts ../saved; cat other > accounts", "cat ../saved > accounts"),
    ("cp accounts ../saved; cat ../early/accounts > accounts", "cat ../saved > accounts"),
    ("cp accounts ../saved; truncate -s 20000 accounts", "cat ../saved > accounts"),
    ("mv accounts ../saved; cp ../early/accounts .", "mv ../saved accounts"),
    ("mv accounts ../saved; cp ../saved accounts", "ctl clear-error accounts"),
];

fn assert_has(sandbox: &Sandbox, model: &Model, case: &str) {
    for (name, bytes) in model {
        let relation =
            sandbox.connect().open_path(sandbox.data_dir().join(name), Access::ReadOnly).unwrap();
        assert_same_bytes(&contents(&relation), bytes, &format!("{name} after {case}"));
        assert_ne!(relation.logging().unwrap(), Logging::Unlogged, "{name} after {case}");
    }
}

fn files(sandbox: &Sandbox) -> Model {
    let names = sandbox.list("data").into_iter().filter(|name| {
        !name.contains("pagepool") && !name.starts_with(".s.P") && !name.starts_with(".logged")
    });
    names.map(|name| (name.clone(), sandbox.read(&format!("data/{name}")))).collect()
}

fn meddle(daemon: Daemon, (harm, remedy): (&str, Option<&str>), seed: u64) {
    let (sandbox, random) = (Sandbox::running(QUIET), &mut fastrand::Rng::with_seed(seed));
    let (mut model, case) =
        (populate(&sandbox, random), format!("{harm:?} with the daemon {daemon:?}"));
    match daemon {
        Daemon::Stopped => _ = sandbox.ctl("stop").succeeds(),
        Daemon::Crashed => lose_segment(&sandbox),
        Daemon::Running => _ = sandbox.ctl("checkpoint").succeeds(),
    }
    shell(&sandbox, harm);
    let mend = || match remedy.unwrap().strip_prefix("ctl ") {
        Some(words) => _ = sandbox.ctl(words).succeeds(),
        None => shell(&sandbox, remedy.unwrap()),
    };
    if daemon == Daemon::Crashed && remedy.is_some() {
        let before = files(&sandbox);
        println!("{case}, seed {seed}");
        sandbox.ctl("start -B 16").fails(1, &["accounts\"", "ctl discard-log"]);
        assert!(files(&sandbox) == before, "a file was changed after {case}");
        mend();
    }
    if daemon != Daemon::Running {
        sandbox.start(QUIET);
    }
    if daemon != Daemon::Crashed && remedy.is_some() {
        let backend = sandbox.connect();
        let refusal = backend.create("accounts").and_then(|main| main.overflow()).unwrap_err();
        assert_mentions(&refusal.to_string(), &["accounts\"", " it back"]);
        assert!(backend.open("ledger").is_err(), "{case}");
        assert!(!matches!(backend.open("accounts"), Err(Error::NotFound { .. })), "{case}");
        mend();
    }
    assert_has(&sandbox, &model, &case);
    for name in Vec::from_iter(model.keys().cloned()) {
        commit(&sandbox, &mut model, &name, random)
            .unwrap_or_else(|error| panic!("{case}: {error}"));
    }
    lose_segment(&sandbox);
    sandbox.start(QUIET);
    assert_has(&sandbox, &model, &case);
}

#[test]
fn links_and_copies_cost_nothing() {
    for daemon in [Daemon::Stopped, Daemon::Crashed, Daemon::Running] {
        (0..).zip(HARMLESS).for_each(|(seed, harm)| meddle(daemon, (harm, None), seed));
    }
}

#[test]
fn a_file_that_was_moved_is_refused_until_it_is_back() {
    for daemon in [Daemon::Stopped, Daemon::Crashed, Daemon::Running] {
        (0..)
            .zip(HARMFUL)
            .for_each(|(seed, (harm, remedy))| meddle(daemon, (harm, Some(remedy)), seed));
    }
}

#[test]
fn the_log_is_not_applied_to_another_file_or_to_an_older_copy() {
    for seed in 0..4 {
        REPLACEMENTS
            .iter()
            .for_each(|&(harm, remedy)| meddle(Daemon::Crashed, (harm, Some(remedy)), seed));
    }
}

#[test]
fn a_crashed_directory_opens_wherever_it_is_copied_and_says_what_a_copy_lacks() {
    let (sandbox, random) = (Sandbox::running(QUIET), &mut fastrand::Rng::with_seed(1));
    let model = populate(&sandbox, random);
    lose_segment(&sandbox);
    shell(&sandbox, "cd ..; mv data old; mkdir data; cp old/* data");
    sandbox.ctl("start -B 16").fails(1, &[".overflow.accounts", "missing", "start with a dot"]);
    // In a copy no inode says anything, so the contents have to.
    shell(&sandbox, "cp ../old/.[los]*.* . || true; cp other accounts");
    sandbox.ctl("start -B 16").fails(1, &["\"accounts\" is not as pagepool left it"]);
    shell(&sandbox, "cp ../old/accounts .");
    sandbox.start(QUIET);
    assert_has(&sandbox, &model, "a copy");
}

#[test]
fn the_marks_stand_in_for_a_lost_registry_and_a_file_may_move_with_its_mark() {
    for harm in ["rm pagepool.registry", "echo nonsense > pagepool.registry", "true"] {
        let (sandbox, random) = (Sandbox::running(QUIET), &mut fastrand::Rng::with_seed(1));
        let mut model = populate(&sandbox, random);
        lose_segment(&sandbox);
        shell(
            &sandbox,
            &format!("{harm}; for part in other .*.other; do mv $part ${{part%other}}moved; done"),
        );
        let moved = model.remove("other").unwrap();
        model.insert("moved".into(), moved);
        sandbox.start(QUIET);
        assert_has(&sandbox, &model, harm);
    }
}

#[test]
fn a_restore_while_the_daemon_runs_gets_none_of_the_older_records() {
    for restore in ["cp ../saved pages", "cp ../saved new; mv new pages"] {
        for is_forgotten in [false, true] {
            let sandbox = Sandbox::running(QUIET);
            let backend = sandbox.connect();
            let pages = logged(&backend, "pages", Logging::Logged);
            write(&backend, &pages, 1).commit().and_then(|()| pages.sync()).unwrap();
            drop(pages);
            if is_forgotten {
                backend.drop_path(sandbox.path("data/pages")).unwrap();
            }
            sandbox.write("saved", [7; 3 * PAGE]);
            shell(&sandbox, restore);
            let (synced, restored) =
                (std::rc::Rc::new(std::cell::Cell::new(false)), sandbox.path("data/pages"));
            let seen = synced.clone();
            pagepool_engine::sys::faults::observe_syncs(Some(Box::new(move |file| {
                use std::os::unix::fs::MetadataExt;
                seen.set(
                    seen.get()
                        || file.metadata().unwrap().ino() == restored.metadata().unwrap().ino(),
                );
            })));
            let pages = backend.open("pages").unwrap();
            pages.write_at(0, &[8]).and_then(|()| backend.batch()?.commit_durable()).unwrap();
            pagepool_engine::sys::faults::observe_syncs(None);
            assert!(synced.get(), "a power cut could take the bytes under the log");
            drop((pages, backend));
            lose_segment(&sandbox);
            sandbox.start(QUIET);
            assert_same_bytes(
                &sandbox.read("data/pages"),
                &[&[8][..], &[7; 3 * PAGE - 1]].concat(),
                restore,
            );
        }
    }
}

#[test]
fn a_file_is_logged_under_each_of_its_names_and_stays_so_when_one_is_dropped() {
    let sandbox = Sandbox::running(QUIET);
    drop(logged(&sandbox.connect(), "first", Logging::Checksummed));
    shell(&sandbox, "ln first second");
    for (value, drops) in [(1, false), (2, true)] {
        sandbox.ctl("restart").succeeds();
        let backend = sandbox.connect();
        if drops {
            backend.drop_relation("first").unwrap();
        }
        let second = backend.open("second").unwrap();
        assert_eq!(second.logging().unwrap(), Logging::Checksummed);
        write(&backend, &second, value).commit_durable().unwrap();
        drop((second, backend));
        lose_segment(&sandbox);
        sandbox.start(QUIET);
        assert_eq!(contents(&sandbox.connect().open("second").unwrap()), [value; 2 * PAGE]);
    }
}

#[test]
fn the_way_out_costs_only_the_relation_that_is_in_trouble() {
    let harms = [
        ("rm accounts", "is given up"),
        ("cat other > accounts", "may have lost"),
        ("rm .sums.accounts", "has all its commits"),
    ];
    for (harm, loss) in harms {
        let (sandbox, random) = (Sandbox::running(QUIET), &mut fastrand::Rng::with_seed(1));
        sandbox.connect().create_logged("accounts", Logging::Checksummed).unwrap();
        let mut model = populate(&sandbox, random);
        lose_segment(&sandbox);
        shell(&sandbox, harm);
        sandbox.ctl("start -B 16").fails(1, &["accounts", "ctl discard-log"]);
        let report = sandbox.ctl("discard-log").succeeds().text();
        assert!(
            report.contains(&format!("\"accounts\" {loss}")) && !report.contains("\"other\""),
            "{report}"
        );
        sandbox.start(QUIET);
        model.retain(|name, _| name != "accounts" || harm.contains("sums"));
        assert_has(&sandbox, &model, harm);
    }
}

#[test]
fn checksums_that_are_lost_can_be_turned_off_even_with_dirty_pages() {
    let sandbox = Sandbox::running(QUIET);
    let backend = sandbox.connect();
    write(&backend, &logged(&backend, "pages", Logging::Checksummed), 1).commit().unwrap();
    shell(&sandbox, "echo nonsense > new; mv new .sums.pages");
    sandbox.ctl("checkpoint").fails(1, &[".sums.pages", "turn the relation's checksums off"]);
    sandbox.ctl("sql").arg("ALTER TABLE pages SET (checksums = off)").succeeds();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), [1; 2 * PAGE]);
}

const NAMED: &str =
    "-B 16 -c trickle_write_batch_size=0 -c log_flush_interval=1d -c log_file_size=256kB";

/// Puts `bytes` back as a file system would that never got the later ones, with an earlier change time.
fn lose_writes(
    sandbox: &Sandbox,
    name: &str,
    bytes: &[u8],
    cluster: &pagepool_engine::cluster::Cluster,
) {
    sandbox.write(&format!("data/{name}"), bytes);
    let later = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
    with_segment(cluster, |segment| {
        segment.used_relations().iter().for_each(|it| it.times().end_change(later))
    });
}

#[test]
fn a_segment_is_not_adopted_over_a_log_or_a_registry_that_was_rolled_back() {
    for part in ["pagepool.redo", "pagepool.redo.*.0", "pagepool.registry"] {
        let sandbox = Sandbox::running(NAMED);
        let backend = sandbox.connect();
        write(&backend, &logged(&backend, "pages", Logging::Logged), 1).commit_durable().unwrap();
        shell(&sandbox, &format!("cp {part} ../earlier"));
        backend.checkpoint().unwrap();
        write(&backend, &logged(&backend, "later", Logging::Logged), 2).commit_durable().unwrap();
        drop(backend);
        kill_daemon(&sandbox);
        shell(&sandbox, &format!("cp ../earlier {part}"));
        sandbox
            .ctl(&format!("start {NAMED}"))
            .fails(1, &["not as the last daemon left it", "pagepool.re", "--adopt"]);
        sandbox.start(&format!("{NAMED} --adopt"));
        let later = sandbox.connect().open("later").unwrap();
        assert_eq!(
            (contents(&later), later.logging().unwrap()),
            (vec![2; 2 * PAGE], Logging::Logged)
        );
    }
}

#[test]
fn writes_that_a_remount_has_lost_come_back_from_the_log_or_are_reported() {
    for logging in [Logging::Checksummed, Logging::Unlogged] {
        let sandbox = Sandbox::running(NAMED);
        let (backend, cluster) = (sandbox.connect(), sandbox.cluster());
        let pages = logged(&backend, "pages", logging);
        write(&backend, &pages, 1).commit().and_then(|()| pages.evict_all()).unwrap();
        drop(pages.read(0).unwrap());
        drop((pages, backend));
        kill_daemon(&sandbox);
        wait_until("its children are gone", || {
            (cluster.reap_dead(), pagepool_admin::Statistics::backends(&cluster)).1.is_empty()
        });
        lose_writes(&sandbox, "pages", &[0; 2 * PAGE], &cluster);
        if logging == Logging::Unlogged {
            sandbox.ctl(&format!("start {NAMED}")).fails(1, &["\"pages\" has lost writes"]);
            continue;
        }
        sandbox.start(NAMED);
        sandbox.ctl("stop").succeeds();
        assert_eq!(fs::read(sandbox.path("data/pages")).unwrap(), [1; 2 * PAGE]);
    }
}

#[test]
fn a_missing_file_is_not_made_anew_until_the_relation_is_dropped() {
    let sandbox = Sandbox::running(QUIET);
    drop(logged(&sandbox.connect(), "pages", Logging::Checksummed));
    sandbox.ctl("stop").succeeds();
    shell(&sandbox, "rm pages");
    assert_mentions(&sandbox.ctl("verify").exits_with(1).text(), &["\"pages\" is missing"]);
    assert_mentions(&sandbox.ctl("start -B 16").succeeds().stderr, &["\"pages\" is missing"]);
    let backend = sandbox.connect();
    assert_mentions(
        &assert_fails!(backend.create("pages"), Error::LoggedFile { .. }),
        &["drop the relation"],
    );
    backend.drop_relation("pages").unwrap();
    assert_eq!(backend.create("pages").unwrap().logging().unwrap(), Logging::Unlogged);
}

#[test]
fn a_file_that_cannot_be_read_costs_only_its_relation() {
    let sandbox = Sandbox::running(QUIET);
    let backend = sandbox.connect();
    let [closed, other] = ["closed", "other"].map(|name| logged(&backend, name, Logging::Logged));
    write(&backend, &closed, 1).commit().and_then(|()| backend.checkpoint()).unwrap();
    write(&backend, &other, 2).commit_durable().unwrap();
    drop((closed, other, backend));
    lose_segment(&sandbox);
    shell(&sandbox, "chmod 0 closed .logged.closed");
    let mut unprivileged = sandbox.child(|_| {
        drop_privileges();
        let dir = pagepool_engine::cluster::DataDir::open("data").unwrap();
        let recovered = pagepool_engine::storage::recover(&dir, &mut |_, _| ()).unwrap();
        assert_mentions(&recovered.warnings.concat(), &["\"closed\"", "Permission denied"]);
    });
    unprivileged.finish();
    assert_eq!(sandbox.read("data/other"), [2; 2 * PAGE]);
}

#[test]
fn the_log_stays_short_beside_a_dirty_page_whose_file_has_gone() {
    let sandbox = Sandbox::running(&format!("{QUIET} -c log_file_size=64kB -c max_log_size=256kB"));
    let backend = sandbox.connect();
    let [moved, busy] = ["moved", "busy"].map(|name| logged(&backend, name, Logging::Logged));
    write(&backend, &moved, 1).commit_durable().unwrap();
    drop(moved);
    shell(&sandbox, "mv moved ../away");
    for _ in 0..3 {
        (0..20).for_each(|value| write(&backend, &busy, value).commit_durable().unwrap());
        wait_until("it is short", || backend.stats().log.replay_bytes <= 160 << 10);
    }
    drop((busy, backend));
    lose_segment(&sandbox);
    shell(&sandbox, "mv ../away moved");
    sandbox.start(QUIET);
    assert_eq!(sandbox.read("data/moved"), [1; 2 * PAGE]);
}

#[test]
fn on_overlayfs_a_new_file_with_a_deleted_ones_inode_number_is_not_taken_for_it() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_overlay("merged"));
        ctl_from_child("start -D merged/data -B 16");
        let create =
            |name: &str| pagepool::connect("merged/data")?.create_logged(name, Logging::Logged);
        drop(create("pages").unwrap());
        ctl_from_child("restart -D merged/data");
        ["pages", ".logged.pages"]
            .iter()
            .for_each(|it| fs::remove_file(format!("merged/data/{it}")).unwrap());
        (0..400).for_each(|number| fs::write(format!("merged/data/{number}"), "").unwrap());
        drop(create("pages").unwrap());
        ctl_from_child("stop -D merged/data");
    });
}

#[test]
fn a_saved_mark_brings_no_record_to_a_copy_and_takes_none_from_the_file() {
    for (change, compacts) in (0..3).flat_map(|change| [(change, false), (change, true)]) {
        let sandbox = Sandbox::running(QUIET);
        let backend = sandbox.connect();
        let pages = logged(&backend, "pages", Logging::Logged);
        write(&backend, &pages, 1).commit().and_then(|()| backend.checkpoint()).unwrap();
        shell(&sandbox, "cp pages saved; cp .logged.pages .logged.saved");
        write(&backend, &pages, 2).commit_durable().unwrap();
        match change {
            0 => pages.remove().unwrap(),
            1 => {
                drop((pages, logged(&backend, "new", Logging::Logged)));
                backend.rename("new", "pages").unwrap()
            }
            _ => {
                pages.set_logging(Logging::Checksummed).unwrap();
                write(&backend, &pages, 3).commit_durable().unwrap();
                drop(pages);
            }
        }
        for _ in 0..if compacts { 40 } else { 0 } {
            backend.create_logged("brief", Logging::Logged).unwrap().remove().unwrap();
        }
        drop(backend);
        lose_segment(&sandbox);
        if change == 2 {
            shell(&sandbox, "cp .logged.saved .logged.pages");
            assert_eq!(recovered(&sandbox, "pages"), [3; 2 * PAGE]);
        }
        assert_eq!(recovered(&sandbox, "saved"), [1; 2 * PAGE], "{change}");
        sandbox.start(QUIET);
        assert_eq!(contents(&sandbox.connect().open("saved").unwrap()), [1; 2 * PAGE], "{change}");
    }
}

#[test]
fn a_killed_daemons_pages_outlast_lost_checksums_and_the_offline_commands() {
    let sandbox = Sandbox::running(NAMED);
    let backend = sandbox.connect();
    logged(&backend, "pages", Logging::Checksummed).extend(1).unwrap();
    backend.create("plain").unwrap().write_at(0, b"unwritten").unwrap();
    drop(backend);
    kill_daemon(&sandbox);
    shell(&sandbox, "rm .sums.pages");
    for command in ["verify", "discard-log", "clear-error pages"] {
        sandbox.ctl(command).fails(1, &["ctl start"]);
    }
    sandbox.start(NAMED);
    assert_eq!(contents(&sandbox.connect().open("plain").unwrap()), b"unwritten");
}

#[test]
fn a_file_that_was_moved_over_another_never_gets_the_others_log() {
    for (from, to) in [("a", "b"), ("b", "a")] {
        let sandbox = Sandbox::running(QUIET);
        let backend = sandbox.connect();
        for (name, value) in [(from, 1), (to, 2)] {
            write(&backend, &logged(&backend, name, Logging::Logged), value)
                .commit_durable()
                .unwrap();
        }
        drop(backend);
        lose_segment(&sandbox);
        shell(&sandbox, &format!("mv {from} {to}; mv .logged.{from} .logged.{to}"));
        sandbox.ctl("start -B 16").fails(1, &["moved over", "discard-log"]);
        sandbox.ctl(&format!("clear-error {to}")).exits_with(1);
        sandbox.ctl("discard-log").succeeds();
        assert_eq!(sandbox.read(&format!("data/{to}")), [1; 2 * PAGE]);
    }
}

#[test]
fn after_a_stop_a_relation_can_be_deleted_whole_and_an_older_registry_is_noticed() {
    let sandbox = Sandbox::running(QUIET);
    let backend = sandbox.connect();
    logged(&backend, "gone", Logging::Logged).overflow().unwrap().extend(1).unwrap();
    let kept = logged(&backend, "kept", Logging::Logged);
    shell(&sandbox, "cp pagepool.registry ..");
    kept.set_logging(Logging::Checksummed).unwrap();
    drop((kept, backend));
    sandbox.ctl("stop").succeeds();
    shell(&sandbox, "rm gone .*gone; cp ../pagepool.registry .");
    let started = sandbox.ctl("start -B 16").succeeds();
    assert_mentions(&started.stderr, &["\"kept\" has no checksums"]);
    sandbox.ctl("backup copy").succeeds();
}
