//! The results of a run, for a person and for CI.

use super::rule::{Miss, Origin, Trial};
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub(super) struct Row {
    pub id: &'static str,
    pub origin: Origin,
    pub text: &'static str,
    pub status: Status,
    /// Why it failed, or was not tried.
    pub detail: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Passed,
    /// It is listed as known to fail.
    NowPasses,
    Failed,
    /// It has failed, but Sovereign does not demand it.
    Differs,
    Known,
    NotTried,
}

impl Status {
    pub(super) fn of(trial: &Trial, is_demanded: bool, is_known: bool) -> Self {
        match trial {
            Ok(()) if is_known => Self::NowPasses,
            Ok(()) => Self::Passed,
            Err(Miss::NotTried(_)) => Self::NotTried,
            Err(Miss::Failed(_) | Miss::SentAway(_)) if is_known => Self::Known,
            Err(Miss::Failed(_) | Miss::SentAway(_)) if is_demanded => Self::Failed,
            Err(Miss::Failed(_) | Miss::SentAway(_)) => Self::Differs,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::NowPasses => "now_passes",
            Self::Failed => "failed",
            Self::Differs => "differs",
            Self::Known => "known",
            Self::NotTried => "not_tried",
        }
    }
}

pub(super) fn line(Row { id, origin, text, status, detail }: &Row) -> String {
    let head = format!(
        "{:<10} {id} ({})",
        if *status == Status::Failed { "FAILED".into() } else { status.name().replace('_', " ") },
        origin.name()
    );
    match status {
        Status::Passed | Status::Known => format!("{head}\n"),
        Status::NowPasses => format!("{head}: take it off the list of known failures\n"),
        Status::NotTried => format!("{head}: {}\n", detail.lines().next().unwrap_or_default()),
        Status::Failed | Status::Differs => {
            format!("{head}: {text}\n    {}\n", detail.replace('\n', "\n    "))
        }
    }
}

pub(super) fn summary(rows: &[Row]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for row in rows {
        *counts.entry(row.status).or_default() += 1;
    }
    let counts: Vec<_> = counts
        .iter()
        .map(|(status, count)| format!("{}: {count}", status.name().replace('_', " ")))
        .collect();
    format!("\n{}\n", counts.join(", "))
}

pub(super) fn json(rows: &[Row]) -> String {
    let rule = |it: &Row| json!({ "id": it.id, "origin": it.origin.name(), "rule": it.text, "status": it.status.name(), "detail": it.detail });
    format!(
        "{:#}\n",
        json!({ "passed": count(rows, Status::Failed) == 0, "rules": rows.iter().map(rule).collect::<Value>() })
    )
}

pub(super) fn junit(rows: &[Row]) -> String {
    let case = |Row { id, origin, text, status, detail }: &Row| {
        let (text, detail) = (escape(text), escape(detail));
        let body = match status {
            Status::Passed | Status::NowPasses => String::new(),
            Status::Failed => format!("<failure message=\"{text}\">{detail}</failure>"),
            Status::Differs | Status::Known | Status::NotTried => {
                format!("<skipped message=\"{}\">{detail}</skipped>", status.name())
            }
        };
        format!("  <testcase classname=\"{}\" name=\"{id}\">{body}</testcase>\n", origin.name())
    };
    let skipped: usize = [Status::Differs, Status::Known, Status::NotTried]
        .map(|status| count(rows, status))
        .iter()
        .sum();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuite name=\"sovereign\" tests=\"{}\" failures=\"{}\" skipped=\"{skipped}\">\n{}</testsuite>\n",
        rows.len(),
        count(rows, Status::Failed),
        rows.iter().map(case).collect::<String>()
    )
}

pub(super) fn count(rows: &[Row], status: Status) -> usize {
    rows.iter().filter(|row| row.status == status).count()
}

/// XML 1.0 has no way to write most control characters.
fn escape(text: &str) -> String {
    let text = text.replace(
        |it: char| (it.is_control() && it != '\n') || matches!(it, '\u{fffe}' | '\u{ffff}'),
        "?",
    );
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_stays_text_in_xml() {
        let row = Row {
            id: "a",
            origin: Origin::Added,
            text: "\"",
            status: Status::Failed,
            detail: "</failure>&\u{1}".into(),
        };
        assert!(
            junit(&[row]).contains(r#"<failure message="&quot;">&lt;/failure&gt;&amp;?</failure>"#)
        );
    }
}
