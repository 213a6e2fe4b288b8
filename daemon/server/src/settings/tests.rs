use super::*;

fn resolve(text: &str, overrides: &[(&str, &str)]) -> (Result<Settings>, Vec<String>) {
    let owned = |&(name, value): &(&str, &str)| (name.to_owned(), value.to_owned());
    let overrides: Vec<_> = overrides.iter().map(owned).collect();
    let mut warnings = Vec::new();
    let settings = Settings::resolve(Path::new("file"), text, &overrides, &mut warnings);
    (settings, warnings)
}

fn error(text: &str, overrides: &[(&str, &str)]) -> String {
    resolve(text, overrides).0.unwrap_err().to_string()
}

#[test]
fn an_override_wins_even_over_a_bad_line() {
    let text = "shared_buffers = lots\rPAGE_SIZE = 4KB\rbuffer_pool_algorithm = CLOCK";
    let settings = resolve(text, &[("Shared_Buffers", "1MB")]).0.unwrap();
    assert_eq!(settings.geometry().frames, 256);
    assert_eq!(settings.buffer_pool_algorithm, "clock");
}

#[test]
fn a_bad_value_names_line_setting_and_range() {
    assert_eq!(
        error("\r\npage_size = 5kB", &[]),
        "file: line 2: page_size must be a power of two from 4kB to 64kB, not \"5kB\""
    );
}

#[test]
fn an_unknown_name_suggests_the_nearest() {
    assert!(error("shared_bufers = 1MB", &[]).ends_with("did you mean shared_buffers?"));
    assert!(error("", &[("algorithm", "x")]).ends_with("did you mean buffer_pool_algorithm?"));
    assert!(error("", &[("\x1b[2J", "x")]).starts_with(r#"unknown setting "\u{1b}[2j"; the "#));
}

#[test]
fn an_unknown_policy_is_a_warning_only_in_the_file() {
    let (settings, warnings) = resolve("buffer_pool_algorithm = magic", &[]);
    assert_eq!(settings.unwrap().buffer_pool_algorithm, "clock");
    assert!(warnings[0].contains("magic"));
    assert!(error("", &[("buffer_pool_algorithm", "magic")]).contains("yaclock"));
}

#[test]
fn frames_given_as_bytes_get_a_hint() {
    assert!(error("shared_buffers = 1000", &[]).contains("-B"));
    assert!(resolve("shared_buffers = 16384", &[]).1[0].contains("-B"));
    let (settings, warnings) = resolve("", &[("shared_buffers", "1 frames")]);
    assert_eq!((settings.unwrap().geometry().frames, warnings), (1, vec![]));
}

#[test]
fn a_reload_takes_only_what_can_change() {
    let new = resolve("lock_timeout = 250\npage_size = 4kB", &[]).0;
    let mut settings = Settings::default();
    assert_eq!(
        settings.reload_from(&new.unwrap()),
        [
            "page_size stays 8kB until ctl restart makes it 4kB",
            "lock_timeout changed from 10s to 250ms"
        ]
    );
    assert_eq!(settings, resolve("lock_timeout = 250", &[]).0.unwrap());
}

#[test]
fn a_stored_setting_replaces_a_remembered_override() {
    let dir = tempfile::tempdir().unwrap();
    let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
    let overrides = [pair("Lock_Timeout", "1s"), pair("batch_pages", "4")];
    stored::remember_overrides(dir.path(), &overrides).unwrap();
    stored::store_settings(dir.path(), &[pair("lock_timeout", "2 S")]).unwrap();
    stored::store_settings(dir.path(), &[pair("shared_buffers", "12")]).unwrap_err();

    let remembered = stored::remembered_overrides(dir.path()).unwrap();
    assert_eq!(remembered, overrides[1..]);
    let settings = Settings::load(dir.path(), &remembered, &mut Vec::new()).unwrap();
    assert_eq!(settings.lock_timeout.to_string(), "2s");
}

#[test]
fn the_manual_has_every_setting_with_its_default() {
    let manual = include_str!("../../../../docs/daemon.md");
    for (name, default) in Settings::default().shown() {
        let default = if default.is_empty() { "none".to_owned() } else { format!("`{default}`") };
        let row = format!("| `{name}` | {default} |");
        assert!(manual.contains(&row), "docs/daemon.md lacks {row}");
    }
}
