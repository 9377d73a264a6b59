//! Reads and checks one error catalog.

use heck::ToShoutySnakeCase;
use serde::Deserialize;

/// One code, with its mapping resolved.
#[derive(Debug)]
pub struct Entry {
    pub origin: Row,
    pub constant: String,
    pub client: ClientView,
}

/// What a client is sent.
#[derive(Clone, Debug)]
pub struct ClientView {
    pub code: i32,
    pub message: String,
    pub close: Option<u16>,
    pub retry: Retry,
    pub advice: String,
}

/// An `[[error]]` table as it is written.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    pub code: String,
    pub name: String,
    pub category: String,
    pub description: String,
    pub http: u16,
    #[serde(default)]
    pub http_is_ours: bool,
    #[serde(default)]
    pub deprecated: bool,
    #[serde(default)]
    fatal: bool,
    close: Option<u16>,
    retry: Option<Retry>,
    advice: Option<String>,
    maps_to: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Retry {
    Never,
    AfterWait,
    WithBackoff,
    AfterLogin,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Catalog {
    prefix: String,
    digits: usize,
    wire_base: i32,
    error: Vec<Row>,
}

/// Parses `text`. `earlier` holds the catalogs read before, which `maps_to` may name.
pub fn parse(file: &str, text: &str, earlier: &[Entry]) -> Result<Vec<Entry>, String> {
    let mut catalog: Catalog = toml::from_str(text).map_err(|why| format!("{file}: {why}"))?;
    let mut entries: Vec<Entry> = Vec::new();
    for origin in std::mem::take(&mut catalog.error) {
        let blame = |why: &str| format!("{file}: entry {} ({}): {why}", origin.code, origin.name);
        let constant = origin.name.to_shouty_snake_case();
        let client = client_view(&catalog, &origin, earlier).map_err(blame)?;
        let mut others = earlier.iter().chain(&entries);
        if others.clone().any(|other| other.origin.code == origin.code) {
            return Err(blame("duplicate code"));
        }
        if entries.iter().any(|other| other.constant == constant) {
            return Err(blame("duplicate name"));
        }
        if origin.maps_to.is_none() && others.any(|other| other.client.code == client.code) {
            return Err(blame("another entry has this wire code"));
        }
        entries.push(Entry { origin, constant, client });
    }
    Ok(entries)
}

fn client_view(
    catalog: &Catalog,
    row: &Row,
    earlier: &[Entry],
) -> Result<ClientView, &'static str> {
    let number: i32 = (row.code.strip_prefix(&catalog.prefix))
        .filter(|digits| {
            digits.len() == catalog.digits && digits.bytes().all(|b| b.is_ascii_digit())
        })
        .and_then(|digits| digits.parse().ok())
        .ok_or("the code does not match the file's prefix and digits")?;
    if !(400..600).contains(&row.http) {
        return Err("http must be from 400 to 599");
    }
    match (row.fatal, row.close) {
        (true, None) => return Err("a fatal code needs a close code"),
        (false, Some(_)) => return Err("only a fatal code has a close code"),
        (true, Some(close)) if !(4000..5000).contains(&close) => {
            return Err("close must be from 4000 to 4999");
        }
        _ => {}
    }
    if let Some(target) = &row.maps_to {
        if row.fatal || row.retry.is_some() || row.advice.is_some() {
            return Err("fatal, retry and advice come from the code in maps_to");
        }
        let target = earlier.iter().find(|entry| entry.origin.code == *target);
        return Ok(target.ok_or("maps_to names no known code")?.client.clone());
    }
    let code = catalog.wire_base + number;
    if (8000..9000).contains(&code) || (catalog.wire_base != 0 && number > 999) {
        return Err("the wire code lies outside this catalog's range");
    }
    Ok(ClientView {
        code,
        message: row.description.clone(),
        close: row.close,
        retry: row.retry.ok_or("retry is missing")?,
        advice: row.advice.clone().ok_or("advice is missing")?,
    })
}
