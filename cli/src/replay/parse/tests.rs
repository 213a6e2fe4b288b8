use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Operation::{ReadPin, Unpin, WriteUnpin};
use super::*;

const CLEAN: &str = "read_pin_block(3);\nwrite_unpin_block(40);\nunpin_block(3);\n";

fn assert_reads_as_clean(bytes: &[u8]) {
    let case = parse(bytes);
    let steps: Vec<_> = case.steps.iter().map(|step| (step.operation, step.block)).collect();
    let shown = String::from_utf8_lossy(bytes);
    assert_eq!(case.error, None, "{shown:?}");
    assert_eq!(steps, [(ReadPin, 3), (WriteUnpin, 40), (Unpin, 3)], "{shown:?}");
}

#[test]
fn spelling_and_layout_do_not_matter() {
    for text in [
        CLEAN,
        "READ_PIN_BLOCK(3) Write_Unpin_Block(40) unpin_block(3)",
        "\r\n read_pin_block ( 3 ) ;;\r\n\r\n\twrite_unpin_block(\n40\n),unpin_block(03)\x1a",
        "# title\rread_pin_block(3) // unpin_block(9)\rwrite_unpin_block 40\runpin_block 3",
        "/* a\n * b */read_pin_block(/**/3);write_unpin_block(40)/*/ # */unpin_block(3)#",
        "read_pin_block（3）；\u{a0}write_unpin_block(40)\n\u{feff}unpin_block(3)",
    ] {
        assert_reads_as_clean(text.as_bytes());
    }
}

#[test]
fn encoding_does_not_matter() {
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}# café\n{CLEAN}");
        assert_reads_as_clean(text.as_bytes());
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_reads_as_clean(&text.encode_utf16().flat_map(order).collect::<Vec<_>>());
        }
    }
    // Windows-1252, whose 0x85 is an ellipsis and no line end, then Shift JIS.
    for comment in [&b"# caf\xe9\x85 more\n"[..], b"/* \x83\x65\x83\x58\x83\x67 */"] {
        assert_reads_as_clean(&[comment, CLEAN.as_bytes()].concat());
    }
}

#[test]
fn an_error_has_its_line_and_keeps_the_steps_before_it() {
    for (bad, cause) in [
        ("read_block(1)", "unknown operation \"read_block\""),
        ("}", "unknown operation \"}\""),
        ("unpin_block(-1)", "\"-1\" is not a block number"),
        ("unpin_block(1.5)", "\"1.5\" is not a block number"),
        ("unpin_block(4294967296)", "is not a block number"),
        ("unpin_block()", "lacks its block number"),
        ("unpin_block(1, 2)", "lacks its \")\""),
        ("/* open", "never ends"),
        ("\x7fELF\0\0", "not a text file"),
    ] {
        for end in ["\n", "\r\n", "\r"] {
            let case = parse(format!("/*{end}*/ unpin_block(1) #{end}{bad}{end}").as_bytes());
            let error = case.error.unwrap();
            assert_eq!((case.steps.len(), case.steps[0].line, error.line), (1, 2, 3));
            assert!(error.message.contains(cause), "{bad:?}: {}", error.message);
        }
    }
}

#[test]
fn a_case_past_a_limit_is_refused_whole() {
    let mut text = "free_block 1\n".repeat(MAX_STEPS);
    assert_eq!(parse(text.as_bytes()).steps.len(), MAX_STEPS);
    text.push_str("free_block 1");
    for bytes in [text.into_bytes(), vec![b' '; MAX_BYTES + 1]] {
        let case = parse(&bytes);
        assert!(case.steps.is_empty());
        assert!(case.error.unwrap().message.contains("at most"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn junk_after_a_case_spares_its_steps_and_gets_a_short_error(
        junk in r"(unpin_block|[()0-9;#/*\r\n ]|\PC|x{300}){0,40}",
    ) {
        let case = parse(format!("{CLEAN}{junk}").as_bytes());
        prop_assert_eq!(&case.steps[..3], parse(CLEAN.as_bytes()).steps);
        if let Some(error) = case.error {
            prop_assert!(error.line >= 4 && error.message.chars().count() < 250);
        }
    }
}
