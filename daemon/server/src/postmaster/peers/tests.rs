use std::io::{Read, Write};

use super::*;

/// A connection that has sent `bytes`, and the call that came of them.
fn connect(peers: &mut Peers, bytes: &[u8]) -> (UnixStream, Option<Call>) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    let mut client = UnixStream::connect(&path).unwrap();
    client.write_all(bytes).unwrap();
    let id = PeerId(peers.next_id);
    peers.accept(&listener);
    (client, peers.advance(id))
}

/// All that the daemon sent before it closed the connection.
fn farewell(mut client: UnixStream) -> String {
    let mut bytes = Vec::new();
    client.set_nonblocking(true).unwrap();
    client.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn from_another_release(intent: Intent) -> Vec<u8> {
    let mut greeting = Greeting::ours(intent);
    greeting.fingerprint ^= 1;
    greeting.release = "99.0.0".to_owned();
    greeting.to_bytes()
}

fn age(peers: &mut Peers, by: Duration) {
    peers.open.values_mut().for_each(|peer| peer.since -= by);
}

#[test]
fn another_version_may_stop_the_daemon_and_nothing_else() {
    let peers = &mut Peers::new(4);
    let (_, call) = connect(peers, &from_another_release(Intent::Stop(StopMode::Fast)));
    assert!(matches!(call, Some(Call::Stop(StopMode::Fast))));

    let request = encode(&Request::Segment).unwrap();
    let opening = [from_another_release(Intent::Messages), request].concat();
    let (client, call) = connect(peers, &opening);
    assert!(call.is_none());
    assert!(farewell(client).contains("the client is 99.0.0"));
}

#[test]
fn garbage_and_huge_lengths_end_the_connection_at_once() {
    let peers = &mut Peers::new(4);
    assert!(farewell(connect(peers, b"GET /").0).contains("control socket"));
    let opening = [Greeting::ours(Intent::Messages).to_bytes(), vec![0xff; 4]].concat();
    assert!(farewell(connect(peers, &opening).0).contains("exceeds the limit"));
}

#[test]
fn only_a_peer_that_owes_its_request_has_a_deadline() {
    let peers = &mut Peers::new(4);
    let (half_sent, _) = connect(peers, b"PAGE");
    let _waiting = connect(peers, &from_another_release(Intent::Stop(StopMode::Smart)));
    age(peers, PEER_TIMEOUT);
    peers.expire();
    assert!(farewell(half_sent).contains("in time"));
    assert_eq!(peers.open.len(), 1);
}

#[test]
fn a_silent_peer_makes_way_when_there_is_no_room() {
    let peers = &mut Peers::new(1);
    let (silent, _) = connect(peers, b"");
    age(peers, CROWDED_TIMEOUT);
    let (_, call) = connect(peers, &from_another_release(Intent::Stop(StopMode::Fast)));
    assert!(call.is_some());
    assert_eq!(farewell(silent), "");
}
