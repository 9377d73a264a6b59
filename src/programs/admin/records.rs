//! What a program remembers beyond its open connections. The defaults are those of one that remembers nothing.

use crate::{Error, UserId};
use serde_json::{Map, Value};
use std::{net::IpAddr, path::PathBuf};

pub(in crate::programs) trait Records: Send + Sync + 'static {
    /// Whether a ban may outlast the `sanction_lifetime`.
    const BANS_FOR_GOOD: bool = false;

    /// At most `limit` users, the best matches first.
    fn search(&self, _: &Search, _limit: usize) -> Vec<UserId> {
        Vec::new()
    }

    /// `None` for a stranger, and empty for a user whose name has not been seen.
    fn name_of(&self, _: &UserId) -> Option<String> {
        None
    }

    /// Those who have exactly this name, or else those who have it in another case.
    fn named(&self, _name: &str) -> Vec<UserId> {
        Vec::new()
    }

    /// Further fields for a row of `/api/users`.
    fn describe(&self, _: &UserId) -> impl Future<Output = Map<String, Value>> + Send {
        async { Map::new() }
    }

    /// Gives up all that is kept for the user, and returns how many messages that was.
    fn discard(&self, _: &UserId) -> impl Future<Output = usize> + Send {
        async { 0 }
    }

    /// Copies the state, and says where to. `None` if there is no state file.
    fn back_up(&self) -> impl Future<Output = Option<Result<PathBuf, Error>>> + Send {
        async { None }
    }
}

/// What an operator has typed to find a user.
pub(in crate::programs) struct Search {
    text: String,
    address: Option<IpAddr>,
}

/// The best come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::programs) enum Match {
    Whole,
    Part,
}

impl Search {
    pub(in crate::programs) fn new(text: &str) -> Self {
        Self { text: trim_pasted(text).to_lowercase(), address: read_address(text) }
    }

    pub(in crate::programs) fn judge(
        &self,
        user: &UserId,
        name: &str,
        address: Option<IpAddr>,
    ) -> Option<Match> {
        if self.address.is_some() && self.address == address.map(|it| it.to_canonical()) {
            return Some(Match::Whole);
        }
        // A whole address is not the start of a longer one.
        let address = address.filter(|_| self.address.is_none()).map(|it| it.to_string());
        let texts =
            [user.as_str(), name, address.as_deref().unwrap_or_default()].map(str::to_lowercase);
        if !self.text.is_empty() && texts.contains(&self.text) {
            return Some(Match::Whole);
        }
        texts.iter().any(|text| text.contains(&self.text)).then_some(Match::Part)
    }
}

/// Without the spaces, quotes and invisible marks that copying brings along.
pub(super) fn trim_pasted(text: &str) -> &str {
    text.trim_matches(|it: char| {
        it.is_whitespace()
            || matches!(it, '"' | '\'' | '`' | '‘'..='‟' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    })
}

/// It may have brackets or a port, as in a log.
pub(super) fn read_address(text: &str) -> Option<IpAddr> {
    crate::config::parse_address(trim_pasted(text)).map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_found_by_name_id_or_address_however_it_was_pasted() {
        let judge =
            |text| Search::new(text).judge(&"6F1c-77".into(), "Éva", Some([192, 0, 2, 17].into()));
        for text in [
            "éva",
            " “Éva”\n",
            "6f1c-77\u{200b}",
            "192.0.2.17",
            "192.0.2.17:443",
            "::ffff:192.0.2.17",
        ] {
            assert_eq!(judge(text), Some(Match::Whole), "{text}");
        }
        for text in ["", "va", "6f1", "192.0."] {
            assert_eq!(judge(text), Some(Match::Part), "{text}");
        }
        assert_eq!((judge("eve"), judge("192.0.2.1")), (None, None));
    }
}
