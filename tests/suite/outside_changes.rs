//! Files that another program changes while nobody has them open.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use nix::sys::personality::{self, Persona};
use nix::time::{ClockId, clock_gettime};
use pagepool::{Access, Error};

use crate::harness::*;

const PAGE: usize = 8192;
const LENGTH: usize = 3 * PAGE + 10;

fn edit(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

/// Older kernels give two changes within one tick of the clock the same time.
fn await_tick(sandbox: &Sandbox) {
    let now = || {
        let path = sandbox.write("clock", "x");
        let time = path.metadata().unwrap().modified().unwrap();
        fs::remove_file(path).map(|()| time).unwrap()
    };
    let before = now();
    wait_until("the file system's clock has moved on", || now() > before);
}

const CHANGES: [fn(&Path); 5] = [
    |path| fs::write(path, [2; LENGTH]).unwrap(),
    |path| File::options().append(true).open(path).unwrap().write_all(&[2; PAGE]).unwrap(),
    |path| edit(path).set_len(PAGE as u64 + 1).unwrap(),
    |path| edit(path).write_all_at(b"one page", PAGE as u64).unwrap(),
    |path| {
        let modified = path.metadata().unwrap().modified().unwrap();
        fs::write(path, [2; LENGTH]).unwrap();
        edit(path).set_modified(modified).unwrap();
    },
];

#[test]
fn the_next_opener_sees_the_file_as_it_is() {
    let sandbox = Sandbox::running(&format!("-B 64 {NO_WRITER}"));
    let backend = sandbox.connect();
    for (number, change) in CHANGES.iter().enumerate() {
        for access in [Access::ReadOnly, Access::ReadWrite] {
            let path = sandbox.write(&format!("{number}-{access:?}"), [1; LENGTH]);
            let file = backend.open_path(&path, access).unwrap();
            assert_eq!(contents(&file), [1; LENGTH]);
            if access == Access::ReadWrite {
                file.write_at(0, b"ours").unwrap();
            }
            drop(file);
            change(&path);
            let found = contents(&backend.open_path(&path, access).unwrap());
            assert_same_bytes(&found, &fs::read(&path).unwrap(), &path.to_string_lossy());
        }
    }
    sandbox.assert_sound();
}

#[test]
fn a_backend_that_died_has_nothing_open() {
    for leaves_dirty_page in [false, true] {
        let sandbox = Sandbox::running(&format!("-B 64 {NO_WRITER}"));
        let path = sandbox.write("data/pages", [1; LENGTH]);
        let mut writer = sandbox.child(|parent| {
            let pages = parent.connect().open("pages").unwrap();
            pages.write_at(0, &[3; LENGTH]).unwrap();
            pages.sync().unwrap();
            if parent.receive() {
                pages.write_at(0, &[4; LENGTH]).unwrap();
            }
            parent.pause("written");
        });
        writer.send(leaves_dirty_page);
        writer.reach("written");
        let (backend, daemon) = (sandbox.connect(), sandbox.status().pid);
        // Otherwise the daemon might reap it first.
        signal(daemon, Signal::SIGSTOP);
        writer.kill();
        let killed = std::time::SystemTime::now();
        wait_until("the change is later", || {
            CHANGES[0](&path);
            path.metadata().unwrap().modified().unwrap() > killed
        });
        if leaves_dirty_page {
            assert_fails!(backend.checkpoint(), Error::FileChanged { .. });
            assert_fails!(backend.open("pages"), Error::FileChanged { .. });
        } else {
            assert_eq!(contents(&backend.open("pages").unwrap()), [2; LENGTH]);
        }
    }
}

#[test]
fn a_batch_may_outlive_the_handle_that_it_used() {
    let sandbox = Sandbox::running("-B 8");
    let backend = sandbox.connect();
    let mut batch = backend.batch().unwrap();
    let path = sandbox.write("data/pages", [1; LENGTH]);
    for block in 0..2 {
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        batch.write(&backend.open("pages").unwrap(), block).unwrap().fill(2);
    }
    batch.commit().unwrap();
}

#[test]
fn on_an_old_kernel_a_change_right_after_the_close_gets_a_later_time() {
    let sandbox = Sandbox::running("-B 8");
    let mut child = sandbox.child(|parent| {
        personality::set(Persona::UNAME26).unwrap();
        let backend = parent.connect();
        for _ in 0..20 {
            backend.create("pages").unwrap().extend(1024).unwrap();
            let coarse = clock_gettime(ClockId::CLOCK_REALTIME_COARSE).unwrap();
            let modified = fs::metadata("data/pages").unwrap().modified().unwrap();
            assert!(std::time::UNIX_EPOCH + coarse.into() > modified);
        }
    });
    child.finish();
}

#[test]
fn a_file_whose_bytes_are_the_same_keeps_its_pages() {
    let sandbox = Sandbox::running(&format!("-B 64 {NO_WRITER}"));
    let path = sandbox.path("data/pages");
    let get = || sandbox.pagepool("get pages").succeeds().stdout;
    sandbox.pagepool("put pages").input([1; LENGTH]).succeeds();
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    assert_eq!((get(), sandbox.pool().dirty), (vec![1; LENGTH], 4));
    sandbox.ctl("checkpoint").succeeds();
    edit(&path).set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!((get(), sandbox.pool().reads), (vec![1; LENGTH], 4));
}

#[test]
fn dirty_pages_are_neither_lost_nor_mixed_with_the_change_until_the_user_chooses() {
    for (keeps_pages, opens_first) in [(false, false), (false, true), (true, false), (true, true)] {
        let sandbox = Sandbox::running(&format!("-B 64 {NO_WRITER}"));
        sandbox.pagepool("put pages").input([1; LENGTH]).succeeds();
        await_tick(&sandbox);
        sandbox.write("data/pages", [2; LENGTH]);
        if opens_first {
            assert_fails!(sandbox.connect().open("pages"), Error::FileChanged { .. });
        }
        sandbox.ctl("stop").fails(1, &["pagepool drop --path", "ctl clear-error"]);
        assert_eq!(sandbox.read("data/pages"), [2; LENGTH]);
        let (choice, expected) = match keeps_pages {
            true => (sandbox.ctl("clear-error pages"), [1; LENGTH]),
            false => (sandbox.pagepool("drop --path data/pages"), [2; LENGTH]),
        };
        choice.succeeds();
        assert_eq!(sandbox.pagepool("get pages").succeeds().stdout, expected);
        sandbox.ctl("stop").succeeds();
        assert_eq!(sandbox.read("data/pages"), expected);
    }
}

#[test]
fn the_pools_own_writes_are_never_taken_for_another_programs() {
    let sandbox = Sandbox::running("-B 8");
    sandbox.relation("pages", 16);
    let work = |seed| {
        let (backend, mut random) = (sandbox.connect(), fastrand::Rng::with_seed(seed));
        let other = backend.create("other").unwrap();
        other.set_len(16 * PAGE as u64).unwrap();
        for _ in 0..3000 {
            let offset = random.u64(..16 * PAGE as u64);
            backend.open("pages").unwrap().write_at(offset, b"x").unwrap();
            // This writes pages of the relation while nobody has it open.
            drop(other.read(random.u32(..16)).unwrap());
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    sandbox.ctl("stop").succeeds();
}

#[test]
fn a_program_keeps_its_posix_lock_on_a_file_that_the_pool_opens_and_closes() {
    use nix::fcntl::{FcntlArg, fcntl};
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    let path = sandbox.write("data/pages", [1; LENGTH]);
    let whole_file =
        || libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    let file = edit(&path);
    fcntl(&file, FcntlArg::F_SETLK(&whole_file())).unwrap();
    let backend = sandbox.connect();
    let uses: [&dyn Fn(); 4] = [
        &|| {
            backend
                .open_path(&path, Access::ReadWrite)
                .and_then(|it| it.write_at(0, b"x").and_then(|()| it.sync()))
                .unwrap()
        },
        &|| {
            sandbox
                .pagepool("put pages")
                .input("dirty")
                .succeeds()
                .stdout
                .is_empty()
                .then(|| backend.checkpoint().unwrap())
                .unwrap()
        },
        &|| backend.open("pages").unwrap().set_logging(pagepool::Logging::Checksummed).unwrap(),
        &|| backend.rename("pages", "renamed").unwrap(),
    ];
    for (number, use_it) in uses.iter().enumerate() {
        use_it();
        let mut lock = whole_file();
        fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
        assert_eq!(lock.l_pid, std::process::id().cast_signed(), "use {number}");
    }
}
