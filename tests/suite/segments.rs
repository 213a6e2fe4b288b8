//! `ctl segments`. Other daemons run on this machine, so every removal names its segment.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use pagepool_engine::cluster::mark_in_use;
use serde_json::{Value, json};

use crate::death::kill_daemon;
use crate::harness::*;

/// A sandbox with one dirty page, and its segment.
struct Subject {
    sandbox: Sandbox,
    path: PathBuf,
}

impl Subject {
    fn new() -> Self {
        let sandbox = Sandbox::running("-B 4 -c trickle_write_batch_size=0");
        sandbox.pagepool("put pages").input("dirty").succeeds();
        Self { path: sandbox.segment_file().unwrap(), sandbox }
    }

    fn segments(&self, flags: &str) -> Invocation {
        self.sandbox.ctl(&format!("segments {flags}")).arg(self.path.file_name().unwrap())
    }

    /// Its state, dirty pages and whether it is in use.
    fn facts(&self) -> Value {
        let row = &self.segments("--json").succeeds().json()["segments"][0];
        json!([row["state"], row["dirty"], row["in_use"]])
    }

    fn kill_daemon(&self) {
        kill_daemon(&self.sandbox);
        wait_until("its children have left", || self.facts()[2] == false);
    }

    fn move_directory(&self) {
        fs::rename(self.sandbox.data_dir(), self.sandbox.path("aside")).unwrap();
    }

    fn overwrite(&self, offset: u64, bytes: &[u8]) -> File {
        let file = File::options().read(true).write(true).open(&self.path).unwrap();
        file.write_all_at(bytes, offset).unwrap();
        file
    }
}

#[test]
fn a_served_segment_is_listed_and_never_removed() {
    let it = Subject::new();
    let status = it.sandbox.status();
    let name = status.segment_name.unwrap();
    let all = it.sandbox.ctl("segments --json").succeeds().json();
    let row = all["segments"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap();
    assert_eq!(row["data_dir"], status.data_dir);
    assert_eq!(row["bytes"], status.segment_bytes);
    assert_eq!(it.facts(), json!(["served", 1, true]));
    assert_mentions(&it.segments("").succeeds().text(), &[&name, "served", &status.data_dir]);
    it.segments("--remove --force").fails(1, &["in use"]);
    assert!(it.path.exists());
}

#[test]
fn a_clean_segment_goes_once_its_directory_and_its_last_client_have() {
    let it = Subject::new();
    it.sandbox.ctl("checkpoint").succeeds();
    it.kill_daemon();
    assert_eq!(it.facts(), json!(["left", 0, false]));
    it.segments("--remove").fails(1, &["may want it"]);
    it.sandbox.start("-B 4");
    let mut client = it.sandbox.child(|parent| {
        let _backend = parent.connect();
        parent.pause("attached");
    });
    client.reach("attached");
    kill_daemon(&it.sandbox);
    wait_until("only the client is left", || it.sandbox.processes().len() == 1);
    it.move_directory();
    assert_eq!(it.facts(), json!(["orphaned", 0, true]));
    it.segments("--remove --force").fails(1, &["in use"]);
    client.kill();
    it.segments("--remove ../passwd").fails(1, &["no segment", "../passwd"]);
    assert_eq!(it.segments("--remove --json").succeeds().json()["segments"][0]["removed"], true);
    assert!(!it.path.exists());
}

#[test]
fn dirty_pages_go_only_by_force() {
    let it = Subject::new();
    it.kill_daemon();
    it.move_directory();
    it.sandbox.write("data/pagepool.lock", it.sandbox.read("aside/pagepool.lock"));
    assert_eq!(it.facts(), json!(["orphaned", 1, false]));
    it.segments("--remove").fails(1, &["unwritten pages", "--force"]);
    it.segments("--force").fails(2, &["--remove"]);
    it.overwrite(8, b"whatever");
    assert_eq!(it.facts(), json!(["other-layout", null, false]));
    it.segments("--remove").fails(1, &["unwritten pages"]);
    it.segments("--remove --force").succeeds();
    assert!(!it.path.exists());
}

#[test]
fn an_unfinished_segment_stays_while_it_is_being_made() {
    let it = Subject::new();
    it.kill_daemon();
    let maker = it.overwrite(0, &[0; 8]);
    mark_in_use(&maker).unwrap();
    assert_eq!(it.facts(), json!(["unfinished", 0, true]));
    it.segments("--remove").fails(1, &["in use"]);
    drop(maker);
    wait_until("no process has it", || it.facts()[2] == false);
    it.segments("--remove").succeeds();
    assert!(!it.path.exists());
}
