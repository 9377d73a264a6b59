//! The open connections, in any order.

use super::{Admin, PAGE, Records, malformed, parameters};
use crate::{ConnectionInfo, Error};
use serde_json::{Value, json};
use std::cmp::Reverse;

const WORST: usize = 10;

type Measure = fn(&ConnectionInfo) -> u64;

const TRAFFIC: Measure = |it| it.bytes_in + it.bytes_out;
const ERRORS: Measure = |it| it.errors.into();
const MEMORY: Measure = |it| it.held_bytes as u64;
const NEWEST: Measure = |it| it.id.serial;

impl<R: Records> Admin<R> {
    pub(super) fn connections(&self, query: &str) -> Result<Value, Error> {
        let [after, sort, offset, limit] = parameters(query, ["after", "sort", "offset", "limit"])?;
        let number = |text: Option<&str>, default| {
            text.map_or(Ok(default), str::parse)
                .map_err(|_| malformed("The offset and the limit are whole numbers"))
        };
        let (offset, limit) =
            (number(offset.as_deref(), 0)?, number(limit.as_deref(), PAGE)?.min(PAGE));
        let after = after
            .map(|id| id.parse())
            .transpose()
            .map_err(|_| malformed("Give a connection's id in after=ID"))?;
        let rows = match (sort.as_deref(), after) {
            (None, after) => self.hub.connections(after, PAGE),
            (Some("traffic"), None) => self.sorted_by(TRAFFIC),
            (Some("errors"), None) => self.sorted_by(ERRORS),
            (Some("memory"), None) => self.sorted_by(MEMORY),
            (Some("newest"), None) => self.sorted_by(NEWEST),
            _ => {
                return Err(malformed(
                    "Sort by traffic, errors, memory or newest, and page with offset",
                ));
            }
        };
        Ok(rows.iter().skip(offset).take(limit).map(|it| self.describe_connection(it)).collect())
    }

    /// Those that hold most, and those that have got most errors.
    pub(super) fn worst(&self) -> [Value; 2] {
        let mut all = self.all_connections();
        all.retain(|it| MEMORY(it) > 0 || ERRORS(it) > 0);
        [MEMORY, ERRORS].map(|measure| {
            all.sort_by_key(|it| Reverse(measure(it)));
            all.iter()
                .filter(|it| measure(it) > 0)
                .take(WORST)
                .map(|it| self.describe_connection(it))
                .collect()
        })
    }

    /// The registry is locked for one page at a time.
    pub(super) fn all_connections(&self) -> Vec<ConnectionInfo> {
        let mut all = Vec::<ConnectionInfo>::new();
        loop {
            let page = self.hub.connections(all.last().map(|last| last.id), PAGE);
            let is_last = page.len() < PAGE;
            all.extend(page);
            if is_last {
                return all;
            }
        }
    }

    pub(super) fn describe_connection(&self, connection: &ConnectionInfo) -> Value {
        json!({
            "id": connection.id.to_string(),
            "user": connection.user.as_ref().map(|user| user.as_str()),
            "name": connection.user.as_ref().and_then(|user| self.name(user)),
            "address": connection.address,
            "age_seconds": connection.age.as_secs(),
            "held_bytes": connection.held_bytes,
            "errors": connection.errors,
            "bytes_in": connection.bytes_in,
            "bytes_out": connection.bytes_out,
        })
    }

    fn sorted_by(&self, measure: Measure) -> Vec<ConnectionInfo> {
        let mut all = self.all_connections();
        all.sort_by_key(|it| Reverse(measure(it)));
        all
    }
}
