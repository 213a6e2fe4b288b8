//! Peers of another version, and peers that make no sense.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use pagepool::Error;
use pagepool_admin::control::{
    Greeting, Intent, Request, Response, SOCKET_FILE, StopMode, decode, encode, receive,
};
use pagepool_engine::cluster::{DataDir, LockFile};

use crate::harness::*;

fn of_another_layout(intent: Intent) -> Greeting {
    Greeting { fingerprint: 0xbad, release: "9.9.9".into(), ..Greeting::ours(intent) }
}

fn send(sandbox: &Sandbox, bytes: &[u8]) -> UnixStream {
    let address = DataDir::open(sandbox.data_dir()).unwrap();
    let mut stream = UnixStream::connect(address.socket_address(SOCKET_FILE)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

/// What the daemon says before it hangs up, as text. It must send no descriptor.
fn last_words(stream: &UnixStream) -> String {
    let (mut bytes, mut descriptors) = (Vec::new(), Vec::new());
    loop {
        match receive(stream, &mut bytes, &mut descriptors) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Ok(0) => break,
            received => _ = received.unwrap(),
        }
    }
    assert!(descriptors.is_empty());
    assert!(Greeting::parse(&bytes).is_some());
    match decode(&bytes[Greeting::BYTES..]) {
        Ok(Some((Response::Failed(reason), _))) => reason,
        _ => String::from_utf8(bytes[Greeting::BYTES..].to_vec()).unwrap(),
    }
}

#[test]
fn a_client_of_another_layout_gets_no_segment_but_can_stop_the_daemon() {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    sandbox.pagepool("put pages").input("dirty").succeeds();
    let theirs = of_another_layout(Intent::Messages);
    let attach = [theirs.to_bytes(), encode(&Request::Segment).unwrap()].concat();
    let ours = Greeting::ours(Intent::Messages).version();
    assert_mentions(&last_words(&send(&sandbox, &attach)), &[&ours, &theirs.version()]);
    let stop = of_another_layout(Intent::Stop(StopMode::Fast)).to_bytes();
    assert_eq!(last_words(&send(&sandbox, &stop)), "stopped\n");
    assert_eq!(sandbox.read("data/pages"), b"dirty");
}

#[test]
fn a_daemon_of_another_layout_is_refused_but_can_be_stopped() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.data_dir()).unwrap();
    let mut daemon = sandbox.child(|parent| {
        let dir = DataDir::open(parent.data_dir()).unwrap();
        let _lock = LockFile::create(&dir).unwrap().try_lock_daemon().unwrap();
        let listener = UnixListener::bind(dir.socket_address(SOCKET_FILE)).unwrap();
        parent.send("listening");
        for mut stream in listener.incoming().map(Result::unwrap) {
            let mut greeting = [0; Greeting::BYTES];
            stream.read_exact(&mut greeting).unwrap();
            stream.write_all(&of_another_layout(Intent::Messages).to_bytes()).unwrap();
            if Greeting::parse(&greeting).unwrap().intent == Intent::Stop(StopMode::Fast) {
                return stream.write_all(b"stopped\n").unwrap();
            }
            let _ = stream.read_to_end(&mut Vec::new());
        }
    });
    daemon.reach("listening");
    let text = assert_fails!(pagepool::connect(sandbox.data_dir()), Error::VersionMismatch { .. });
    assert_mentions(&text, &["9.9.9", &Greeting::ours(Intent::Messages).version()]);
    assert_mentions(&sandbox.ctl("stop").succeeds().text(), &["daemon stopped"]);
    daemon.finish();
}

/// The most address space that the process has ever had, in kB.
fn peak_memory(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmPeak:")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn nonsense_ends_its_own_connection_and_costs_no_memory() {
    let sandbox = Sandbox::running("-B 4");
    let daemon = sandbox.status().pid;
    let before = peak_memory(daemon);
    let greeted = |bytes: &[u8]| [&Greeting::ours(Intent::Messages).to_bytes(), bytes].concat();
    let request = encode(&Request::Status).unwrap();
    let dawdlers = [vec![], b"PAGE".to_vec(), greeted(&request[..request.len() - 2])];
    let dawdlers = dawdlers.map(|bytes| send(&sandbox, &bytes));
    // A short message that claims a list of 2^40 strings.
    let mut forged = encode(&Request::Reload { forget: Vec::new() }).unwrap();
    forged[8..].copy_from_slice(&(1_u64 << 40).to_le_bytes());
    for seed in 0..500 {
        for (bytes, reason) in [
            (greeted(&u32::MAX.to_le_bytes()), "exceeds the limit"),
            (greeted(&forged), "malformed"),
            (greeted(&[&[200, 0, 0, 0], &random_bytes(seed, 200)[..]].concat()), "malformed"),
            (random_bytes(seed, 200), "control socket"),
        ] {
            assert_mentions(&last_words(&send(&sandbox, &bytes)), &[reason]);
        }
    }
    sandbox.pagepool("put served").input("text").succeeds();
    for dawdler in &dawdlers {
        assert_mentions(&last_words(dawdler), &["in time"]);
    }
    assert_eq!(sandbox.status().pid, daemon);
    assert!(peak_memory(daemon) < before + 2048, "it grew from {before} kB");
}
