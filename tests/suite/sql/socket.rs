//! The SQL socket, and what psql never sends to it.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use super::{ask, with_psql};
use crate::harness::{DEADLINE, Sandbox, Signal, assert_mentions, signal, wait_until};

const SOCKET: &str = "data/.s.PGSQL.5432";

pub struct Client(UnixStream);

impl Client {
    /// Asks for both kinds of encryption, and then for a session.
    pub fn connect(sandbox: &Sandbox) -> Self {
        let mut client = Self(UnixStream::connect(sandbox.path(SOCKET)).unwrap());
        client.0.set_read_timeout(Some(DEADLINE)).unwrap();
        for request in [80877104_u32, 80877103] {
            client.send(b"", &request.to_be_bytes());
            let mut answer = [0];
            client.0.read_exact(&mut answer).unwrap();
            assert_eq!(&answer, b"N");
        }
        client.send(b"", b"\0\x03\0\0user\0me\0\0");
        assert!(client.receive().starts_with('R'));
        client
    }

    pub fn send(&mut self, kind: &[u8], body: &[u8]) {
        self.0.write_all(&[kind, &(body.len() as u32 + 4).to_be_bytes(), body].concat()).unwrap();
    }

    /// The kind and body of each message, until the server is ready or gone.
    pub fn receive(&mut self) -> String {
        let (mut text, mut head) = (String::new(), [0; 5]);
        while head[0] != b'Z' && self.0.read_exact(&mut head).is_ok() {
            let mut body = vec![0; u32::from_be_bytes(head[1..].try_into().unwrap()) as usize - 4];
            self.0.read_exact(&mut body).unwrap();
            text += &format!("{}{}\n", head[0] as char, String::from_utf8_lossy(&body));
        }
        text
    }
}

#[test]
fn the_socket_is_private_and_comes_back() {
    let Some(sandbox) = with_psql("-B 16") else { return };
    let socket = sandbox.path(SOCKET);
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
    fs::remove_file(&socket).unwrap();
    wait_until("the socket is back", || UnixStream::connect(&socket).is_ok());
    assert_eq!(ask(&sandbox, "select 1"), "1");
}

#[test]
fn other_messages_get_a_clear_error() {
    let sandbox = Sandbox::running("-B 16");
    let mut client = Client::connect(&sandbox);
    client.send(b"Q", b"select '\xe9'\0");
    assert_mentions(&client.receive(), &["C22021"]);
    client.send(b"Q", b"select 1\0");
    assert_mentions(&client.receive(), &["CSELECT 1"]);
    client.send(b"Q", b"no end");
    assert_mentions(&client.receive(), &["FATAL", "C08P01"]);

    let mut client = Client::connect(&sandbox);
    client.0.write_all(b"Q\x7f\xff\xff\xff").unwrap();
    assert_mentions(&client.receive(), &["FATAL", "C54000"]);
}

#[test]
fn sessions_are_bounded_and_do_not_hold_up_a_stop() {
    let Some(sandbox) = with_psql("-B 16") else { return };
    let mut clients = Vec::from_iter((0..32).map(|_| Client::connect(&sandbox)));
    assert_mentions(&sandbox.psql("-c ;").exits_with(2).stderr, &["too many clients"]);
    sandbox.ctl("sql checkpoint").succeeds();
    // One computes without end, and one has more to say than its client reads.
    let endless = "with recursive n(i) as (values (1) union all select i + 1 from n)";
    clients[0].send(b"Q", format!("{endless} select count(*) from n\0").as_bytes());
    clients[1].send(b"Q", format!("{endless} select i from n limit 100000\0").as_bytes());
    sandbox.ctl("stop -m smart").succeeds();
    assert_eq!(clients[0].receive(), "");
    wait_until("the sessions have ended", || sandbox.processes().is_empty());
    assert!(!sandbox.path(SOCKET).exists());
}

#[test]
fn sessions_end_with_a_killed_daemon() {
    let sandbox = Sandbox::running("-B 16");
    let mut client = Client::connect(&sandbox);
    signal(sandbox.status().pid, Signal::SIGKILL);
    wait_until("the session has ended", || sandbox.processes().is_empty());
    assert_eq!(client.receive(), "");
    sandbox.start("-B 16");
    Client::connect(&sandbox);
}
