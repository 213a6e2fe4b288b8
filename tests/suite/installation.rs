//! What surrounds the commands where they are installed.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::harness::*;

#[test]
fn systemd_hears_when_the_daemon_is_ready() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("notify").display().to_string();
    let addresses = [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ];
    for (name, address) in addresses {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut daemon = sandbox.pagepool("serve -B 4").env("NOTIFY_SOCKET", name).spawn();
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..length], b"READY=1");
        assert_eq!(sandbox.status().pid, daemon.pid());
        signal(daemon.pid(), Signal::SIGTERM);
        assert!(daemon.wait().success());
    }
}

#[test]
fn bash_completes_subcommands_and_flags() {
    let sandbox = Sandbox::new();
    sandbox.write("ctl.bash", sandbox.ctl("completions bash").succeeds().stdout);
    sandbox.write("pagepool.bash", sandbox.pagepool("completions bash").succeeds().stdout);
    let script = r#". "./$1.bash"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); "_$1" "$1" "${!#}" ""; echo $COMPREPLY"#;
    for (typed, completed) in [("ctl adv", "advise\n"), ("pagepool replay --ht", "--html\n")] {
        let words = typed
            .split(' ')
            .fold(sandbox.program("bash").arg("-c").arg(script).arg("bash"), Invocation::arg);
        assert_eq!(words.succeeds().text(), completed);
    }
}
