//! A program's own daemon, whose backends run a closure. The program is a child, for it must fork.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::thread;

use pagepool_daemon::{Daemon, Error};

use crate::harness::*;

#[test]
fn forked_backends_run_the_closure_on_one_pool() {
    let sandbox = Sandbox::new();
    let mut program = sandbox.child(|parent| {
        let rounds: u8 = parent.receive();
        let builder = Daemon::builder(parent.data_dir()).frames(8).job(move |backend, worker| {
            let counts = backend.open("counts")?;
            for block in (0..rounds).flat_map(|_| 0..32) {
                counts.exclusive(block)?.update(|page| page[0] += 1)?;
            }
            Ok(worker.channel().write_all(&[worker.index() as u8])?)
        });
        let daemon = builder.start().unwrap();
        daemon.connect().unwrap().create("counts").unwrap().extend(32).unwrap();
        for (index, worker) in (0..).zip(daemon.fork_backends(4).unwrap()) {
            let mut answer = [0];
            worker.channel().read_exact(&mut answer).unwrap();
            assert_eq!(answer, [index]);
            assert!(worker.wait().unwrap().success());
        }
        parent.pause("done");
    });
    program.send(50);
    program.reach("done");
    sandbox.assert_sound();
    let segment = sandbox.segment_file().unwrap();
    program.finish();
    assert_eq!(Vec::from_iter(sandbox.read("data/counts").into_iter().step_by(8192)), [200; 32]);
    assert!(sandbox.processes().is_empty() && !segment.exists());
}

#[test]
fn a_job_that_fails_panics_or_is_killed_is_undone() {
    let sandbox = Sandbox::new();
    let mut program = sandbox.child(|_| {
        let builder = Daemon::temporary().frames(4).job(|backend, worker| {
            let pages = backend.open("pages")?;
            let mut batch = backend.batch()?;
            batch.write(&pages, 0)?.fill(1);
            match worker.index() {
                0 => return Err("its own error".into()),
                1 => panic!("its own panic"),
                _ => signal(std::process::id(), Signal::SIGKILL),
            }
            Ok(batch.commit()?)
        });
        let daemon = builder.start().unwrap();
        let pages = daemon.connect().unwrap().create("pages").unwrap();
        pages.write_at(0, b"kept").unwrap();
        let workers = daemon.fork_backends(3).unwrap().into_iter();
        let ends = workers.map(|worker| worker.wait().unwrap()).map(|it| (it.code(), it.signal()));
        assert_eq!(Vec::from_iter(ends), [(Some(1), None), (Some(101), None), (None, Some(9))]);
        assert_eq!(contents(&pages), b"kept");
        daemon.stop().unwrap();
        daemon.stop().expect("stopping twice is no error");
    });
    program.finish();
    assert_mentions(&program.errors(), &["its own error", "its own panic"]);
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn a_temporary_daemon_goes_when_its_owner_is_killed() {
    let sandbox = Sandbox::new();
    let mut program = sandbox.child(|parent| {
        let builder = Daemon::temporary().frames(4).job(|_, _| {
            loop {
                thread::park();
            }
        });
        let daemon = builder.start().unwrap();
        let _workers = daemon.fork_backends(2).unwrap();
        parent.pause("running");
    });
    program.reach("running");
    assert_eq!(sandbox.list("tmp").len(), 1);
    program.kill();
    wait_until("no process is left", || sandbox.processes().is_empty());
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn what_cannot_start_is_a_typed_error() {
    let sandbox = Sandbox::running("-B 4");
    let mut program = sandbox.child(|parent| {
        assert_fails!(Daemon::builder(parent.data_dir()).start(), Error::AlreadyRunning { .. });
        assert_fails!(Daemon::temporary().set("page_size", 3).start(), Error::Setting { .. });

        let jobless = Daemon::temporary().frames(4).start().unwrap();
        assert_mentions(&jobless.fork_backends(1).unwrap_err().to_string(), &["job"]);

        let small = Daemon::temporary().frames(4).set("max_backends", 2).job(|_, _| {
            loop {
                thread::park();
            }
        });
        let small = small.start().unwrap();
        assert_mentions(&small.fork_backends(3).unwrap_err().to_string(), &["max_backends"]);
        wait_until("the other two are ended", || small.connect().is_ok());

        thread::spawn(|| {
            loop {
                thread::park();
            }
        });
        assert_fails!(Daemon::temporary().start(), Error::MultiThreaded { threads: 2, .. });
    });
    program.finish();
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}
