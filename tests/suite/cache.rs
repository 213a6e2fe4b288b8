//! Values by key.

use std::cell::Cell;
use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use pagepool::{Cache, Error};
use pagepool_shmem::crash;

use crate::harness::*;

fn open(data_dir: impl AsRef<std::path::Path>) -> Cache {
    pagepool::connect_shared(data_dir).unwrap().cache("things").unwrap()
}

fn running(flags: &str) -> (Sandbox, Cache) {
    let sandbox = Sandbox::running(flags);
    let cache = open(sandbox.data_dir());
    (sandbox, cache)
}

/// A process that is loading "key". Resumed, it makes "theirs".
fn stuck_loader(sandbox: &Sandbox) -> Child {
    let mut child = sandbox.child(|parent| {
        let value = open(parent.data_dir()).get_or_load("key", None, None, || {
            parent.pause("loading");
            Ok(b"theirs".into())
        });
        assert_eq!(value.unwrap(), b"theirs");
    });
    child.reach("loading");
    child
}

#[test]
fn values_of_every_size_come_back() {
    let (sandbox, cache) = running("-B 1024");
    let edges = [0, 1000, 8192 - 40, 2 * 8192 - 40].into_iter().flat_map(|start| start..start + 50);
    for length in edges.chain([5_000_000, 1]) {
        let value = random_bytes(length as u64, length);
        assert!(cache.set("key", &value, None).unwrap());
        assert_same_bytes(&cache.get("key").unwrap().unwrap(), &value, "the value");
        let stats = cache.stats().unwrap();
        assert_eq!((stats.entries, stats.bytes), (1, length as u64));
    }
    for key in [vec![], vec![7; 2048]] {
        assert!(cache.add(&key, "one", None).unwrap() && !cache.add(&key, "two", None).unwrap());
        assert_eq!(cache.get(&key).unwrap().unwrap(), b"one");
        assert!(cache.delete(&key).unwrap() && !cache.delete(&key).unwrap());
    }
    assert_fails!(cache.get([7; 2049]), Error::KeyTooLong { .. });
    sandbox.assert_sound();
    assert!(!sandbox.list("data").contains(&"things".to_owned()));
}

#[test]
fn every_policy_gives_the_latest_value_or_a_miss() {
    for policy in policies() {
        let (sandbox, cache) = running(&format!("-B 48 -c buffer_pool_algorithm={policy}"));
        let (mut random, mut latest) = (fastrand::Rng::with_seed(1), HashMap::new());
        for step in 0..2000 {
            let key = [random.u8(0..40)];
            match random.usize(0..200) {
                0 => (cache.clear().unwrap(), latest.clear()).0,
                1..20 => _ = (cache.delete(key).unwrap(), latest.remove(&key)),
                20..90 => {
                    let most = if step % 2 == 0 { 1200 } else { 60_000 };
                    let value = random_bytes(step, random.usize(0..most));
                    cache.set(key, &value, None).unwrap();
                    latest.insert(key, value);
                }
                _ => {
                    let found = cache.get(key).unwrap();
                    assert!(found.is_none() || found.as_ref() == latest.get(&key), "{policy}");
                }
            }
        }
        assert!(cache.stats().unwrap().hits > 100, "{policy}");
        sandbox.assert_sound();
    }
}

#[test]
fn a_value_that_is_too_large_is_returned_and_not_kept() {
    let (_sandbox, cache) = running("-B 32");
    cache.set("key", "old", None).unwrap();
    cache.set("other", "stays", None).unwrap();
    assert!(!cache.set("key", vec![1; 1 << 20], None).unwrap());
    assert_eq!(
        cache.get_or_load("key", None, None, || Ok(vec![2; 1 << 20])).unwrap().len(),
        1 << 20
    );
    assert!(!cache.contains("key").unwrap() && cache.contains("other").unwrap());
}

#[test]
fn values_expire() {
    let (_sandbox, cache) = running("-B 32");
    for value in [vec![1; 10], vec![1; 20_000]] {
        cache.set("long", &value, Some(Duration::MAX)).unwrap();
        assert!(cache.set("short", &value, Some(Duration::from_millis(5))).unwrap());
        wait_until("it expires", || !cache.contains("short").unwrap());
        assert!(cache.contains("long").unwrap() && cache.add("short", &value, None).unwrap());
    }
}

#[test]
fn one_of_many_loads() {
    let (_sandbox, cache) = running("-B 32");
    let (arrived, loads) = (AtomicU32::new(0), AtomicU32::new(0));
    let load = || {
        wait_until("all have asked", || arrived.load(SeqCst) == 8);
        Ok(vec![loads.fetch_add(1, SeqCst) as u8; 30_000])
    };
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                arrived.fetch_add(1, SeqCst);
                assert_eq!(cache.get_or_load("key", None, None, load).unwrap(), [0; 30_000]);
            });
        }
    });
    assert_eq!(loads.into_inner(), 1);
}

#[test]
fn a_load_that_began_before_a_change_stores_nothing() {
    let (sandbox, cache) = running("-B 32");
    let changes: [(&dyn Fn(), _); 4] = [
        (&|| (), Some("theirs")),
        (&|| _ = cache.set("key", "ours", None).unwrap(), Some("ours")),
        (&|| _ = cache.delete("key").unwrap(), None),
        (&|| cache.clear().unwrap(), None),
    ];
    for (change, expected) in changes {
        cache.delete("key").unwrap();
        let mut loader = stuck_loader(&sandbox);
        assert_eq!(cache.get("key").unwrap(), None);
        change();
        loader.resume();
        loader.finish();
        assert_eq!(cache.get("key").unwrap().as_deref(), expected.map(str::as_bytes));
    }
}

#[test]
fn waiters_get_past_a_loader_that_hangs_dies_or_fails() {
    let (sandbox, cache) = running("-B 32");
    let ours = |timeout| cache.get_or_load("key", None, timeout, || Ok(b"ours".into())).unwrap();
    let _hung = stuck_loader(&sandbox);
    assert_eq!(ours(Some(Duration::from_millis(5))), b"ours");

    cache.delete("key").unwrap();
    let mut doomed = stuck_loader(&sandbox);
    thread::scope(|scope| {
        let (sender, thread_id) = mpsc::channel();
        let waiter = scope.spawn(move || (sender.send(nix::unistd::gettid()), ours(None)).1);
        let thread_id = thread_id.recv().unwrap().as_raw() as u32;
        wait_until("it waits", || is_asleep(thread_id));
        doomed.kill();
        assert_eq!(waiter.join().unwrap(), b"ours");
    });

    cache.delete("key").unwrap();
    let failed = cache.get_or_load("key", None, None, || Err("no luck".into()));
    assert_fails!(failed, Error::LoadFailed { .. });
    assert_eq!(cache.get_or_load("key", None, None, || Ok(ours(None))).unwrap(), b"ours");
}

#[test]
fn a_kill_at_any_step_leaves_the_old_value_the_new_one_or_none() {
    static STEPS_LEFT: AtomicUsize = AtomicUsize::new(0);
    let (sandbox, cache) = running(&format!("-B 8 {NO_WRITER}"));
    for (old, new) in [(10, 20), (10, 20_000), (20_000, 20), (30_000, 20_000)] {
        for steps in 1.. {
            // With these the pool is full, so that the store has to evict.
            cache.set("other", [3; 45_000], None).unwrap();
            assert!(cache.set("key", vec![1; old], None).unwrap());
            let mut writer = sandbox.child(|parent| {
                let (cache, (steps, new)) = (open(parent.data_dir()), parent.receive());
                STEPS_LEFT.store(steps, SeqCst);
                crash::set_hook(|_| {
                    if STEPS_LEFT.fetch_sub(1, SeqCst) == 1 {
                        signal(std::process::id(), Signal::SIGKILL);
                    }
                });
                assert!(cache.set("key", vec![2; new], None).unwrap());
                crash::set_hook(|_| ());
            });
            writer.send((steps, new));
            let ending = writer.wait();
            let found = cache.get("key").unwrap();
            assert!(
                [None, Some(vec![1; old]), Some(vec![2; new])].contains(&found),
                "step {steps}"
            );
            sandbox.assert_sound();
            if ending.signal().is_none() {
                assert!(ending.success() && steps > 3 && found == Some(vec![2; new]));
                break;
            }
        }
    }
}

#[test]
fn shuffled_epochs_over_twice_the_pool_save_42_percent() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut values = Vec::from_iter((0..500_u32).map(|key| (key, random.usize(20_000..400_000))));
    let total: usize = values.iter().map(|it| it.1).sum();
    let (_sandbox, cache) =
        running(&format!("-B {} -c buffer_pool_algorithm=adaptive", total / 2 / 8192));
    let (loaded, epochs) = (Cell::new(0), 10);
    for epoch in 0..=epochs {
        random.shuffle(&mut values);
        for &(key, length) in &values {
            // No cache can save anything in the first epoch.
            let load = || Ok((loaded.set(loaded.get() + length * epoch.min(1)), vec![0; length]).1);
            cache.get_or_load(key.to_le_bytes(), None, None, load).unwrap();
        }
    }
    let saved = 1.0 - loaded.get() as f64 / (epochs * total) as f64;
    println!("saved {saved:.3}");
    assert!(saved >= 0.42);
}

#[test]
fn a_hundred_thousand_small_values_fit_in_128_mb() {
    let (_sandbox, cache) = running("-c shared_buffers=128MB");
    let keys = || (0..100_000).map(|number| format!("user:{number}"));
    keys().for_each(|key| assert!(cache.set(key, [7; 100], None).unwrap()));
    assert!(keys().all(|key| cache.get(key).unwrap().is_some_and(|it| it == [7; 100])));
}

#[test]
fn it_keeps_to_its_pool_and_shows_in_the_tools() {
    let sandbox = Sandbox::running("-B 128");
    let sql = |text: &str| sandbox.ctl("sql").arg(text).succeeds().text();
    sql("CREATE BUFFER POOL small HANDLER adaptive_pool_handler SIZE '256kB'");
    let backend = pagepool::connect_shared(sandbox.data_dir()).unwrap();
    let cache = backend.cache_in("things", "small").unwrap();
    (0..50_u8).for_each(|key| assert!(cache.set([key], [key; 30_000], None).unwrap()));
    assert!(cache.get([49]).unwrap().is_some() && cache.get("none").unwrap().is_none());
    let stats = cache.stats().unwrap();
    assert_eq!((&*stats.pool, stats.hits, stats.misses), ("small", 1, 1));
    assert_eq!((stats.entries, stats.bytes, stats.frames), (8, 240_000, 32));

    assert_mentions(&sql("SELECT * FROM pg_stat_cache"), &["things", "small", "240000"]);
    let metrics = sandbox.ctl("metrics").succeeds().text();
    assert_mentions(&metrics, &["pagepool_cache_hits_total{cache=\"things\"", "} 240000"]);
    assert!(backend.open("things").is_err());
}

#[test]
fn it_is_empty_after_a_restart_and_works_on() {
    let (sandbox, cache) = running("-B 32");
    let mut loader = stuck_loader(&sandbox);
    cache.set("other", "old", None).unwrap();
    sandbox.ctl("restart").succeeds();
    loader.resume();
    loader.finish();
    assert_eq!((cache.get("key").unwrap(), cache.get("other").unwrap()), (None, None));
    assert!(cache.set("key", "new", None).unwrap());
}

#[test]
fn loads_that_need_each_other_end() {
    let (_sandbox, cache) = running("-B 16");
    let barrier = std::sync::Barrier::new(3);
    let link = |key: u8| {
        let load = || {
            barrier.wait();
            cache.get_or_load([(key + 1) % 3], None, None, || Ok(vec![(key + 1) % 3]))?;
            Ok(vec![key])
        };
        assert_eq!(cache.get_or_load([key], None, None, load).unwrap(), [key]);
    };
    thread::scope(|scope| (0..3).for_each(|key| _ = scope.spawn(move || link(key))));
}

#[test]
fn a_group_of_keys_moves_on_alone_while_the_table_has_room_and_always_moves_on() {
    let (_sandbox, cache) = running("-B 16");
    let of = |group: u32| {
        cache.with(|it| it.generation([&group.to_le_bytes()[..]].into_iter())).unwrap()
    };
    let untouched = || Vec::from_iter((100_000..101_000).map(of));
    let at_first = untouched();
    for group in 0..10_000 {
        let before = of(group);
        cache.with(|it| it.advance_generation(&group.to_le_bytes())).unwrap();
        assert!(of(group) > before);
        assert!(group != 1000 || untouched() == at_first);
    }
}
