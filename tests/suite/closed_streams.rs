//! Programs that have closed their standard streams, as classic daemons do.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io, thread};

use nix::unistd::{close, write};
use pagepool_daemon::Daemon;

use crate::harness::*;

fn close_streams() {
    (0..3).for_each(|stream| close(stream).unwrap());
}

fn streams_are_closed() -> bool {
    (0..3).all(|stream| fs::read_link(format!("/proc/self/fd/{stream}")).is_err())
}

#[test]
fn nothing_that_another_thread_prints_reaches_a_file_of_the_pool() {
    let sandbox = Sandbox::running("-B 4");
    let mut child = sandbox.child(|parent| {
        close_streams();
        let is_over = AtomicBool::new(false);
        let print = || {
            let prints =
                || write(io::stdout(), b"noise").is_ok() | write(io::stderr(), b"noise").is_ok();
            std::iter::repeat_with(prints)
                .take_while(|_| !is_over.load(SeqCst))
                .any(|printed| printed)
        };
        let work = || {
            for round in 0..100 {
                let backend = parent.connect();
                let pages = backend.create("pages").unwrap();
                pages.write_at(0, b"data").unwrap();
                backend.create_temporary().unwrap().extend(1).unwrap();
                if round % 20 == 0 {
                    pages.sync().unwrap();
                }
            }
        };
        let has_printed = thread::scope(|scope| {
            let printer = scope.spawn(print);
            let worked = [scope.spawn(work), scope.spawn(work)].map(|worker| worker.join().is_ok());
            is_over.store(true, SeqCst);
            assert_eq!(worked, [true; 2]);
            printer.join().unwrap()
        });
        let _attached = parent.connect().open("pages").unwrap();
        parent.send((has_printed, streams_are_closed()));
    });
    assert_eq!(child.receive::<(bool, bool)>(), (false, true));
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"data");
}

#[test]
fn such_a_program_can_start_a_daemon_and_workers() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.child(|parent| {
        close_streams();
        let builder = Daemon::temporary().frames(4).set("max_backends", 4).job(|backend, _| {
            write(io::stderr(), b"noise")?;
            Ok(backend.create("pages")?.write_at(0, b"data")?)
        });
        let daemon = builder.start().unwrap();
        let mut workers = daemon.fork_backends(1).unwrap();
        workers.extend(pagepool_daemon::spawn_command(daemon.data_dir(), 1, ["true"]).unwrap());
        let stream = |n| fs::read_link(format!("/proc/{}/fd/{n}", daemon.pid())).unwrap();
        let are_harmless = (0..3).all(|n| stream(n).as_os_str() == "/dev/null");
        let are_closed = streams_are_closed();
        let succeeded = workers.into_iter().all(|worker| worker.wait().unwrap().success());
        let data = contents(&daemon.connect().unwrap().open("pages").unwrap());
        parent.send((are_harmless, are_closed, succeeded, data == b"data"));
    });
    assert_eq!(child.receive::<[bool; 4]>(), [true; 4]);
    child.finish();
}
