//! Renaming relations, and steps on one name from several backends at once.

use std::fs;
use std::thread;

use pagepool::{Error, Logging, Relation};
use pagepool_engine::sys::faults::{Point, Trap};

use crate::harness::*;

fn with_forks(backend: &pagepool::Backend, name: &str, logging: Logging) -> Relation {
    let main = backend.create_logged(name, logging).unwrap();
    [main.overflow().unwrap(), main.clone()]
        .iter()
        .for_each(|fork| fork.write_at(0, name.as_bytes()).unwrap());
    main
}

#[test]
fn a_rename_replaces_both_forks_and_handles_follow_it() {
    let sandbox = Sandbox::running("-B 8");
    let (backend, shared) =
        (sandbox.connect(), pagepool::connect_shared(sandbox.data_dir()).unwrap());
    for logging in [Logging::Unlogged, Logging::Checksummed] {
        let (old, new) = (
            backend.create_logged("old", logging).unwrap(),
            with_forks(&backend, "new", Logging::Logged),
        );
        old.write_at(0, b"old").unwrap();
        let (of_threads, reads) = (shared.open("old").unwrap(), sandbox.pool().reads);
        backend.rename("old", "new").unwrap();

        assert_fails!(new.len(), Error::Dropped);
        assert_fails!(backend.open("old"), Error::NotFound { .. });
        let renamed = backend.open("new").unwrap();
        assert_eq!((contents(&renamed), renamed.logging().unwrap()), (b"old".to_vec(), logging));
        assert_eq!(sandbox.pool().reads, reads, "its page has left the pool");
        backend.create("old").unwrap().write_at(0, b"another").unwrap();
        old.overflow().unwrap().write_at(0, b"f").unwrap();
        assert_eq!(contents(&renamed.overflow().unwrap()), b"f");
        // A batch has a slot of its own, which opens the relation anew.
        let (_first, mut second) = (shared.batch().unwrap(), shared.batch().unwrap());
        second.write_at(&of_threads, 0, b"O").and_then(|()| second.commit()).unwrap();
        assert_eq!(contents(&renamed), b"Old");
        old.remove().unwrap();
        assert_eq!(contents(&backend.open("old").unwrap()), b"another");
        backend.drop_relation("old").unwrap();
        assert!(
            sandbox
                .list("data")
                .iter()
                .all(|name| !name.ends_with("new") && !name.ends_with("old"))
        );
    }
}

#[test]
fn a_shared_handle_finds_its_relation_after_a_rename_and_a_restart() {
    let sandbox = Sandbox::running("-B 8");
    let pages = pagepool::connect_shared(sandbox.data_dir()).unwrap().create("old").unwrap();
    sandbox.pagepool("rename old new").succeeds();
    sandbox.ctl("restart").succeeds();
    pages.write_at(0, b"here").unwrap();
    assert_eq!(sandbox.pagepool("get new").succeeds().stdout, b"here");
}

#[test]
fn a_rename_that_is_refused_changes_nothing() {
    let sandbox = Sandbox::running("-B 8");
    let backend = sandbox.connect();
    let [old, new] = ["old", "new"].map(|name| with_forks(&backend, name, Logging::Logged));
    fs::hard_link(sandbox.path("data/old"), sandbox.path("data/link")).unwrap();
    fs::create_dir(sandbox.path("data/folder")).unwrap();
    assert_fails!(backend.rename("absent", "new"), Error::NotFound { .. });
    assert_fails!(backend.rename("old", "../new"), Error::InvalidRelation { .. });
    assert_fails!(backend.rename("old", "link"), Error::InvalidRelation { .. });
    assert_fails!(backend.rename("old", &"n".repeat(240)), Error::Logging { .. });
    assert!(backend.rename("old", "folder").is_err());
    let pin = new.pin(0).unwrap();
    assert_fails!(backend.rename("old", "new"), Error::SelfDeadlock { .. });
    drop(pin);
    backend.rename("old", "old").unwrap();
    let mut unprivileged = sandbox.child(|parent| {
        let backend = parent.connect();
        let outcomes = while_read_only("data", || {
            [backend.rename("old", "new"), backend.drop_relation("new")]
        });
        outcomes.iter().for_each(|outcome| _ = assert_fails!(outcome, Error::Io { .. }));
    });
    unprivileged.finish();
    assert_eq!((contents(&old), contents(&new)), (b"old".to_vec(), b"new".to_vec()));
    drop((old, new, backend));
    sandbox.ctl("restart").succeeds();
    assert_eq!(sandbox.connect().open("new").unwrap().logging().unwrap(), Logging::Logged);
}

#[test]
fn a_rename_that_is_killed_happens_whole_or_not_at_all() {
    let (sandbox, plan) = Sandbox::with_plan("-B 8");
    let backend = sandbox.connect();
    let points = [
        Point::LockTaken,
        Point::IntentPublished,
        Point::RegistryWritten,
        Point::NameChanged,
        Point::FileShrunk,
    ];
    for (point, logging) in
        points.into_iter().flat_map(|it| [(it, Logging::Unlogged), (it, Logging::Checksummed)])
    {
        let deaths = (0..).take_while(|&skip| {
            let [old, _] = ["old", "new"].map(|name| with_forks(&backend, name, logging));
            let mut renamer = sandbox.child(|parent| {
                let backend = parent.connect();
                parent.pause("ready");
                backend.rename("old", "new").unwrap();
            });
            renamer.reach("ready");
            plan.set_trap(Some(Trap {
                point,
                pid: Some(renamer.pid()),
                skip,
                signal: Signal::SIGKILL,
                persistent: false,
            }));
            renamer.resume();
            let died = !renamer.wait().success();
            assert_eq!(died, plan.traps_sprung() > 0, "{}", renamer.errors());
            old.evict_all().unwrap();
            assert_eq!(contents(&old), b"old");
            let new = backend.open("new").unwrap();
            let expected: &[u8] =
                if backend.drop_relation("old").is_ok() { b"new" } else { b"old" };
            assert_eq!(
                [contents(&new), contents(&new.overflow().unwrap())],
                [expected; 2],
                "{point:?} {skip}"
            );
            assert_eq!(new.logging().unwrap(), logging);
            backend.checkpoint().and_then(|()| new.remove()).unwrap();
            died
        });
        assert!(deaths.count() > 0, "{point:?} was never reached");
    }
    sandbox.assert_sound();
}

#[test]
fn steps_on_the_same_names_from_many_backends_leave_every_relation_whole() {
    let sandbox = Sandbox::running("-B 16 -c log_file_size=256kB");
    let work = |seed| {
        let (backend, mut random) = (sandbox.connect(), fastrand::Rng::with_seed(seed));
        for _ in 0..250 {
            let [name, other] = [(); 2].map(|()| random.choice(["a", "b", "c"]).unwrap());
            let outcome = match random.u8(..8) {
                0 => backend.drop_relation(name),
                1 | 2 => backend.rename(name, other),
                3 => backend.checkpoint(),
                // Nobody takes checksums away, so a relation that has got them keeps them.
                choice => backend
                    .create_logged(
                        name,
                        if choice < 6 { Logging::Checksummed } else { Logging::Logged },
                    )
                    .and_then(|main| {
                        let fork = main.overflow()?;
                        [&main, &fork].iter().try_for_each(|it| {
                            it.write_at(0, &[7; 9000]).and_then(|()| it.evict_all()).map(drop)
                        })?;
                        assert!(
                            choice >= 6
                                || [main.logging()?, fork.logging()?] == [Logging::Checksummed; 2]
                        );
                        main.read(1).map(|page| assert_eq!(page[0], 7))
                    }),
            };
            assert!(
                matches!(outcome, Ok(()) | Err(Error::Dropped | Error::NotFound { .. })),
                "{outcome:?}"
            );
        }
    };
    thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    sandbox.assert_sound();
    sandbox.ctl("stop").succeeds();
    sandbox.ctl("verify").succeeds();
    let names = sandbox.list("data");
    let owners = names.iter().filter_map(|name| {
        [".logged.", ".sums.", ".overflow."].iter().find_map(|it| name.strip_prefix(it))
    });
    owners.for_each(|owner| assert!(names.iter().any(|name| name == owner), "{names:?}"));
}

#[test]
fn sql_renames_a_table_with_its_pool() {
    let sandbox = Sandbox::running("-B 64");
    let sql = |text: &str| sandbox.ctl("sql").arg(text);
    sql("CREATE BUFFER POOL hot HANDLER lru SIZE '128kB'; CREATE LOGGED TABLE a () WITH (buffer_pool = hot); CREATE TABLE b ()").succeeds();
    assert_mentions(&sql("ALTER TABLE a RENAME TO b").succeeds().stderr, &["\"b\" is dropped"]);
    let shown =
        sql("SELECT relname || ' ' || buffer_pool || ' ' || (logged + 0) FROM pg_relations")
            .succeeds()
            .text();
    assert_mentions(&shown, &["b hot 1", "(1 row)"]);
    sql("ALTER TABLE IF EXISTS a RENAME TO c").succeeds();
    sql("ALTER TABLE a RENAME TO c").fails(1, &["does not exist"]);
}
