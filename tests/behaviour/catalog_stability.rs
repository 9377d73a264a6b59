//! The catalogs are a contract: they only grow, and the build refuses a broken one.

#[allow(dead_code, reason = "the build reads the other fields")]
#[path = "../../build/catalog.rs"]
mod build_step;

use crate::harness::echo_output;
use sovereign_envelope::catalog::{CLOSE_ENTRIES, ENTRIES};

/// The lines of `snapshot` that no longer hold.
fn broken_promises(snapshot: &str) -> Vec<&str> {
    let errors = ENTRIES.iter().map(|entry| {
        let close = entry.close_code.map_or("-".into(), |close| close.to_string());
        format!("{} {} {} {} {close}", entry.id.unwrap(), entry.name, entry.code, entry.http_status)
    });
    let current: Vec<_> = errors
        .chain(CLOSE_ENTRIES.iter().map(|entry| format!("close {} {}", entry.code, entry.name)))
        .collect();
    snapshot
        .lines()
        .filter(|line| !line.starts_with('#') && !current.iter().any(|now| now == line))
        .collect()
}

#[test]
fn every_released_code_is_unchanged() {
    let snapshot = include_str!("../data/released-codes.txt");
    assert!(snapshot.lines().count() > 27 + 34 + 28);
    assert_eq!(broken_promises(snapshot), [""; 0]);
}

#[test]
fn the_snapshot_check_notices_changes_and_lets_additions_pass() {
    assert_eq!(broken_promises("1002 ExpiredSession 1002 401 4004"), [""; 0]);
    let changed = "1099 Removed 1099 401 -\n1002 Renamed 1002 401 4004\n1002 ExpiredSession 1002 403 4004\n1002 ExpiredSession 1002 401 -";
    assert_eq!(broken_promises(changed).len(), 4);
}

fn catalog(rows: &[(&str, &str, &str)]) -> Result<Vec<build_step::Entry>, String> {
    let rows = rows.iter().map(|(code, name, more)| {
        format!("[[error]]\ncode='{code}'\nname='{name}'\ncategory='c'\ndescription='d'\nhttp=400\n{}\n", more.replace(' ', "\n"))
    });
    build_step::parse(
        "db.toml",
        &format!("prefix='DB'\ndigits=4\nwire_base=6000\n{}", rows.collect::<String>()),
        &[],
    )
}

#[test]
fn a_broken_catalog_names_the_file_and_the_entry() {
    let fine = "retry='never' advice='a'";
    for (row, complaint) in [
        (("DB0001", "B", fine), "duplicate code"),
        (("DB0002", "A", fine), "duplicate name"),
        (("DB0002", "B", "fatal=true"), "a fatal code needs a close code"),
        (("DB0002", "B", "close=4004"), "only a fatal code"),
        (("DB0002", "B", "maps_to='1'"), "maps_to names no known code"),
        (("DB2", "B", fine), "the code does not match"),
        (("DB2000", "B", fine), "the wire code lies outside"),
    ] {
        let error = catalog(&[("DB0001", "A", fine), row]).unwrap_err();
        assert!(
            error.starts_with(&format!("db.toml: entry {} ({}): {complaint}", row.0, row.1)),
            "{error}"
        );
    }
    assert!(
        catalog(&[("DB0001", "A", &format!("{fine} deprecated=true"))]).unwrap()[0]
            .origin
            .deprecated
    );
}

#[test]
fn the_page_of_errors_is_current() {
    let fresh = echo_output(&["catalog", "--format", "markdown"]);
    assert!(
        fresh == include_str!("../../docs/errors.md"),
        "run: cargo run -- catalog --format markdown > docs/errors.md"
    );
}

#[test]
fn the_json_export_has_sovereigns_shape() {
    let export: serde_json::Value = serde_json::from_str(&echo_output(&["catalog"])).unwrap();
    let entry = &export["errors"]["1002"];
    let fields = ["name", "category", "fatal", "http_equivalent", "close_code"]
        .map(|field| entry[field].to_string());
    assert_eq!(fields, ["\"ExpiredSession\"", "\"Authentication\"", "true", "401", "4004"]);
    assert!(entry["description"].is_string());
    assert_eq!(export["backend_errors"]["DB0204"]["code"], 4002);
}

#[test]
fn explain_finds_codes_and_names() {
    for (query, expected) in [
        ("3004", &["RateLimited", "429", "Wait retry_after_ms"][..]),
        ("DB0201", &["MEMBERSHIP_PERMISSION_DENIED", "6201", "403"]),
        ("6201", &["DB0201"]),
        ("auth_101", &["7101", "our choice"]),
        ("session-revoked", &["1005", "Fatal:       yes", "Close code:  4004"]),
        ("4004", &["Error 4004 CannotRemoveSelf", "Close code 4004 SESSION_ENDED"]),
    ] {
        let text = echo_output(&["explain", query]);
        assert!(expected.iter().all(|part| text.contains(part)), "{text}");
    }
}
