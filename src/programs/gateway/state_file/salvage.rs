//! Reads all that can be read of a table, around its damaged pages.

use super::database::{Columns, Database, Table, is_damage};
use rusqlite::Result;

/// What a table has that could not be read.
#[derive(Debug, Default)]
pub(super) struct Damage {
    /// The rows whose checksum is wrong.
    pub rows: Vec<i64>,
    /// How many stretches of pages SQLite cannot make sense of.
    pub stretches: usize,
}

/// Shows `visit` the sound rows, in the order of their numbers. It fails only if the disk does, or `visit`.
pub(super) fn read_all(
    database: &Database,
    table: Table,
    mut visit: impl FnMut(i64, &Columns<'_>) -> Result<()>,
) -> Result<Damage> {
    let (mut damage, mut from, mut visited) = (Damage::default(), 0, Ok(()));
    loop {
        let outcome = database.scan(table, from, |id, columns| {
            match columns {
                Some(columns) if id >= from => {
                    (visited, from) = (visit(id, columns), id.saturating_add(1))
                }
                Some(_) => {}
                None => damage.rows.push(id),
            }
            visited.is_ok()
        });
        match outcome {
            Ok(()) => return visited.map(|()| damage),
            Err(failure) if is_damage(&failure) => damage.stretches += 1,
            Err(failure) => return Err(failure),
        }
        let is_readable = |from| database.scan(table, from, |_, columns| columns.is_none()).is_ok();
        match first_readable_after(from, is_readable) {
            Some(next) => from = next,
            None => return Ok(damage),
        }
    }
}

/// Takes ever longer steps from `bad` until a number is readable, and then finds where that begins.
fn first_readable_after(mut bad: i64, is_readable: impl Fn(i64) -> bool) -> Option<i64> {
    let mut step = 1_i64;
    let mut good = loop {
        let next = bad.checked_add(step)?;
        if is_readable(next) {
            break next;
        }
        (bad, step) = (next, step.saturating_mul(2));
    };
    while good - bad > 1 {
        let middle = bad.midpoint(good);
        *(if is_readable(middle) { &mut good } else { &mut bad }) = middle;
    }
    Some(good)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_very_end_of_a_damaged_stretch() {
        for end in [11, 12, 1000, 1 << 60] {
            assert_eq!(first_readable_after(10, |id| id >= end), Some(end));
        }
        assert_eq!(first_readable_after(10, |_| false), None);
    }
}
