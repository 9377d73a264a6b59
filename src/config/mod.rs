//! Limits and policies, checked when built.

mod address;
mod check;
#[cfg(feature = "serde")]
mod deserialize;
mod origin;
mod rate;
#[cfg(feature = "serde")]
mod value;

pub(crate) use address::parse_address;
pub use check::ConfigError;
pub(crate) use check::changeable;
pub use rate::Rate;
#[cfg(feature = "cli")]
pub(crate) use {
    deserialize::{DEFAULT_BURST, FromValue, parse_size},
    value::Value,
};

use crate::wire::{message::ClientMessage, proto::MessageType};
use ipnet::IpNet;
use std::{net::IpAddr, time::Duration};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Keeps arithmetic on deadlines far from overflow.
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Declares each plain setting once: its field, its default, its setter and its range check.
macro_rules! settings {
    (
        $($(#[$doc:meta])* $name:ident: $type:ty = $default:expr;)*
        @off_by_default
        $($(#[$optional_doc:meta])* $optional:ident: $optional_type:ty;)*
    ) => {
        /// A server's limits and policies. The default is Sovereign's contract, with login required.
        ///
        /// ```
        /// use sovereign_envelope::{Config, Rate};
        ///
        /// let config = Config::builder().rate(Rate::per_second(100, 20)).max_connections(500).build()?;
        ///
        /// let refused = Config::builder().max_connections(0).build().unwrap_err();
        /// assert_eq!(refused.field(), "max_connections");
        /// # Ok::<(), sovereign_envelope::ConfigError>(())
        /// ```
        #[derive(Clone, Debug)]
        pub struct Config {
            $(pub(crate) $name: $type,)*
            $(pub(crate) $optional: Option<$optional_type>,)*
            pub(crate) type_rates: Vec<(i32, Rate)>,
            pub(crate) extra_types: Vec<i32>,
            pub(crate) types_before_login: Vec<i32>,
            allowed_origins: Vec<String>,
            trusted_proxies: Vec<IpNet>,
            max_queued_bytes: Option<usize>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($name: $default,)*
                    $($optional: None,)*
                    // Sovereign's client acknowledges its whole offline backlog at once.
                    type_rates: vec![(MessageType::MessageAck.into(), Rate::per_second(1_000, 5_000))],
                    extra_types: Vec::new(),
                    types_before_login: Vec::new(),
                    allowed_origins: Vec::new(),
                    trusted_proxies: Vec::new(),
                    max_queued_bytes: None,
                }
            }
        }

        /// The limits in force.
        impl Config {
            $(
                #[doc = concat!("See [`ConfigBuilder::", stringify!($name), "`].")]
                pub fn $name(&self) -> $type {
                    self.$name
                }
            )*
            $(
                #[doc = concat!("See [`ConfigBuilder::", stringify!($optional), "`].")]
                pub fn $optional(&self) -> Option<$optional_type> {
                    self.$optional
                }
            )*

            /// Each setting's name and value, for people to read.
            pub(crate) fn describe(&self) -> Vec<(&'static str, String)> {
                use check::Setting;
                let type_rates = self.type_rates.iter().map(|(number, rate)| format!("type {number}: {}", rate.describe()));
                vec![
                    $((stringify!($name), self.$name.describe()),)*
                    $((stringify!($optional), self.$optional.describe()),)*
                    ("max_queued_bytes", self.max_queued_bytes().describe()),
                    ("rate_for", type_rates.collect::<Vec<_>>().join("; ")),
                    ("extra_type", format!("{:?}", self.extra_types)),
                    ("extra_type_before_login", format!("{:?}", self.types_before_login)),
                    ("allowed_origin", format!("{:?}", self.allowed_origins)),
                    ("trusted_proxy", format!("{:?}", self.trusted_proxies)),
                ]
            }

            fn check_ranges(&self) -> Result<(), ConfigError> {
                $(check::Setting::check(&self.$name).map_err(|why| ConfigError::new(stringify!($name), why))?;)*
                $(check::Setting::check(&self.$optional).map_err(|why| ConfigError::new(stringify!($optional), why))?;)*
                Ok(())
            }
        }

        #[cfg(feature = "serde")]
        impl ConfigBuilder {
            /// Sets the plain setting of this name.
            fn set_plain(mut self, key: &str, value: &value::Value) -> Result<Self, String> {
                use deserialize::FromValue;
                match key {
                    $(stringify!($name) => self.config.$name = FromValue::from_value(value)?,)*
                    $(stringify!($optional) => self.config.$optional = FromValue::from_value(value)?,)*
                    _ => return Err("is not a setting".into()),
                }
                Ok(self)
            }
        }

        impl ConfigBuilder {
            $(
                $(#[$optional_doc])*
                pub fn $optional(mut self, value: impl Into<Option<$optional_type>>) -> Self {
                    self.config.$optional = value.into();
                    self
                }
            )*
            $(
                $(#[$doc])*
                pub fn $name(mut self, value: $type) -> Self {
                    self.config.$name = value;
                    self
                }
            )*
        }
    };
}

settings! {
    /// Whether a client must log in before it may send anything else. Default: true.
    login_required: bool = true;
    /// The bucket that a connection's messages share. Default: 30 a second, burst 10.
    rate: Rate = Rate::per_second(30, 10);
    /// The largest envelope, in either direction; at least 128. Default: 65,536.
    max_envelope_bytes: usize = 64 * KIB;
    /// The largest `MESSAGE_ACK` that pays from that type's own bucket; a larger one pays from the
    /// shared one. Default: 512.
    max_ack_bytes: usize = 512;
    /// The longest `request_id`. Default: 256.
    max_request_id_bytes: usize = 256;
    /// Close with 1003 on a text message, in place of answering 3005. Default: false.
    close_on_text: bool = false;

    /// The most connections at once, closing ones included. Default: 10,000.
    max_connections: usize = 10_000;
    /// The most connections of one user; a further one closes the oldest. Default: 5.
    max_connections_per_user: usize = 5;
    /// The most connections from one address (IPv6: one /64). Default: no limit.
    max_connections_per_address: Option<usize> = None;
    /// The most sockets in their TLS or HTTP handshake. Beyond it, the address that holds most
    /// loses its oldest. Default: 4,096.
    max_handshakes: usize = 4_096;
    /// The most tasks of [`Connection::spawn`](crate::Connection::spawn) for one connection; a
    /// further request gets 3004, or waits if there is a `pace`. Default: 32.
    max_spawned_requests: usize = 32;
    /// How much is read ahead while the handler is busy. Default: 256 KiB.
    max_read_ahead_bytes: usize = 256 * KIB;
    /// The bytes that all connections may hold together, in queues, waiting requests and parts of
    /// messages; at least 64 KiB. When it runs short, those that hold most and keep it waiting are
    /// closed with 1008. Default: 512 MiB.
    memory_budget: usize = 512 * MIB;

    /// The time for the TLS and HTTP handshakes together. Default: 10 s.
    handshake_timeout: Duration = Duration::from_secs(10);
    /// The time for the first auth message. Default: 10 s.
    login_start_timeout: Duration = Duration::from_secs(10);
    /// The time from the first auth message to the finished login. Default: 60 s.
    login_finish_timeout: Duration = Duration::from_secs(60);
    /// The longest time without a complete message from the client. Default: 90 s.
    idle_timeout: Duration = Duration::from_secs(90);
    /// The time for one call of the handler. Default: 10 s.
    handler_timeout: Duration = Duration::from_secs(10);
    /// The longest time that a client may take none of the bytes waiting for it. Default: 10 s.
    write_timeout: Duration = Duration::from_secs(10);
    /// How long input is discarded after the Close frame, so that the client gets it. Default: 5 s.
    linger_timeout: Duration = Duration::from_secs(5);
    /// How long a shutdown waits for connections to close. Default: 10 s.
    shutdown_timeout: Duration = Duration::from_secs(10);

    /// The period over which the four `abuse_*` counts are taken. Default: 10 s.
    abuse_window: Duration = Duration::from_secs(10);
    /// The 3005 with this number within the window is fatal. Default: 10.
    abuse_invalid_envelopes: usize = 10;
    /// The 3004 with this number within the window is fatal, and a ban follows. Default: 300.
    abuse_rate_limited: usize = 300;
    /// More control or empty frames than this within the window close with 4007. Default: 1,000.
    abuse_filler_frames: usize = 1_000;
    /// This many bytes of oversized messages within the window are fatal. Default: 64 MiB.
    abuse_discarded_bytes: usize = 64 * MIB;
    /// A message larger than this is fatal, where a smaller oversized one is discarded. Default: 16 MiB.
    max_discarded_message_bytes: usize = 16 * MIB;
    /// How long a client is banned for ignoring the rate limit. Default: 60 s.
    ban_duration: Duration = Duration::from_secs(60);

    /// How long the hub remembers a revocation or a disabled account; also the longest ban. Default: 24 h.
    sanction_lifetime: Duration = Duration::from_secs(24 * 3600);
    /// How many of those it remembers; the one nearest its end makes room. Default: 100,000.
    max_sanctions: usize = 100_000;

    @off_by_default
    /// Lets a message wait up to this long for its token, in place of refusing it with 3004.
    ///
    /// Sovereign's app never resends a message, so a relay for it should set about 10 s. Default: off.
    pace: Duration;
    /// How often one address (IPv6: one /64) may open a connection; a further one gets 429.
    /// Loopback and trusted proxies are spared. Default: off.
    address_rate: Rate;
    /// A bucket for each user on this node, which spans their connections and outlives them.
    ///
    /// A request that pays from its connection's shared bucket pays from this one too. Default: off.
    user_rate: Rate;
}

impl Config {
    /// Starts from the defaults.
    pub fn builder() -> ConfigBuilder {
        ConfigBuilder::default()
    }

    /// A builder with these settings, to change some of them.
    pub fn to_builder(&self) -> ConfigBuilder {
        ConfigBuilder { config: self.clone(), trusted_proxies: Vec::new() }
    }

    /// The name, the old value and the new one of each setting that differs.
    pub(crate) fn changes_to(&self, newer: &Self) -> Vec<(&'static str, String, String)> {
        let pairs = self.describe().into_iter().zip(newer.describe());
        pairs
            .filter(|(old, new)| old != new)
            .map(|((name, old), (_, new))| (name, old, new))
            .collect()
    }

    /// See [`ConfigBuilder::max_queued_bytes`].
    pub fn max_queued_bytes(&self) -> usize {
        self.max_queued_bytes.unwrap_or(MIB.max(self.max_envelope_bytes.saturating_mul(16)))
    }

    /// Up to here `send_waiting` fills the queue, which leaves a quarter for pushes that cannot wait.
    pub(crate) fn max_waiting_push_bytes(&self) -> usize {
        self.max_queued_bytes() / 2
    }

    /// Up to here pushes fill the queue. The rest is for replies, so that pushes alone hold up no request.
    pub(crate) fn max_push_bytes(&self) -> usize {
        self.max_queued_bytes() / 4 * 3
    }

    /// From here on a waiting reply holds further requests back. It is halfway between the pushes'
    /// limit and the queue's, so that some replies fit on either side.
    pub(crate) fn nearly_full_bytes(&self) -> usize {
        self.max_push_bytes().midpoint(self.max_queued_bytes())
    }

    /// The queue's size at which a reply closes the connection. Requests are held back long before,
    /// so beyond `max_queued_bytes` there are only the answers that were under way.
    pub(crate) fn max_reply_bytes(&self) -> usize {
        let spawned = self.max_spawned_requests.saturating_mul(self.max_envelope_bytes);
        self.max_queued_bytes().saturating_add(spawned).saturating_add(self.max_read_ahead_bytes)
    }

    /// True for the types that a client may send to the handler.
    #[inline]
    pub(crate) fn is_for_handler(&self, type_number: i32) -> bool {
        ClientMessage::has_type(type_number) || self.extra_types.contains(&type_number)
    }

    /// The rate for an envelope of this type and size, if it pays from a bucket of the type's own.
    pub(crate) fn own_rate(&self, type_number: i32, envelope_bytes: usize) -> Option<Rate> {
        if type_number == i32::from(MessageType::MessageAck) && envelope_bytes > self.max_ack_bytes
        {
            return None;
        }
        self.type_rates.iter().find(|(number, _)| *number == type_number).map(|(_, rate)| *rate)
    }

    /// Judges the value of an `Origin` header.
    pub(crate) fn allows_origin(&self, header: &[u8]) -> bool {
        if self.allowed_origins.is_empty() {
            return true;
        }
        let Ok(text) = str::from_utf8(header) else { return false };
        origin::normalize(text).is_ok_and(|origin| self.allowed_origins.contains(&origin))
    }

    pub(crate) fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }
}

/// Collects settings. Nothing is checked, and nothing panics, before [`build`](Self::build).
///
/// # From a file
///
/// With the `serde` feature, a builder or a [`Config`] can be deserialized from TOML, JSON or any
/// other self-describing format. The keys are the names of these methods, and any other is refused.
/// A builder is also a `DeserializeSeed`, which lays a file over your own defaults.
///
/// ```toml
/// idle_timeout = "90s"
/// max_envelope_bytes = "64KiB"
/// rate = { per_second = 30, burst = 10 }
/// pace = "off"
/// allowed_origin = ["https://chat.example.org"]
/// rate_for.GROUP_CREATE = { per_minute = 6, burst = 2 }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ConfigBuilder {
    config: Config,
    trusted_proxies: Vec<String>,
}

impl ConfigBuilder {
    /// Gives a type a bucket of its own in place of the shared one.
    ///
    /// Default: only `MESSAGE_ACK` has one, of 1,000 a second with burst 5,000.
    pub fn rate_for(mut self, type_number: impl Into<i32>, rate: Rate) -> Self {
        let type_number = type_number.into();
        self.config.type_rates.retain(|(other, _)| *other != type_number);
        self.config.type_rates.push((type_number, rate));
        self
    }

    /// Accepts a type that is not in the schema, as [`ClientMessage::Raw`](crate::ClientMessage::Raw).
    pub fn extra_type(mut self, type_number: i32) -> Self {
        self.config.extra_types.push(type_number);
        self
    }

    /// Like [`extra_type`](Self::extra_type), for a type that a client may send before it has logged in.
    pub fn extra_type_before_login(mut self, type_number: i32) -> Self {
        self.config.types_before_login.push(type_number);
        self.extra_type(type_number)
    }

    /// Adds to the allow-list an origin such as `https://chat.example.org`. Default: no list, so all pass.
    pub fn allowed_origin(mut self, origin: impl Into<String>) -> Self {
        self.config.allowed_origins.push(origin.into());
        self
    }

    /// Believes `X-Forwarded-For` from this address or CIDR block, and never bans it. Default: none.
    pub fn trusted_proxy(mut self, address_or_cidr: impl Into<String>) -> Self {
        self.trusted_proxies.push(address_or_cidr.into());
        self
    }

    /// How much may wait for a client. Pushes may fill three quarters, and near the limit the
    /// client's further requests wait. Replies that were under way by then are queued all the same.
    ///
    /// At least four envelopes. Default: 1 MiB, or 16 envelopes if that is more.
    pub fn max_queued_bytes(mut self, value: usize) -> Self {
        self.config.max_queued_bytes = Some(value);
        self
    }

    /// Checks the settings. Counts must be at least 1, and times above zero and at most a year.
    pub fn build(self) -> Result<Config, ConfigError> {
        let Self { mut config, trusted_proxies } = self;
        for text in trusted_proxies {
            let problem = || format!("{text:?} is neither an address nor a CIDR block");
            let block = address::parse_block(&text);
            config
                .trusted_proxies
                .push(block.ok_or_else(|| ConfigError::new("trusted_proxy", problem()))?);
        }
        for text in &mut config.allowed_origins {
            let refuse = |why| ConfigError::new("allowed_origin", format!("{text:?} {why}"));
            *text = origin::normalize(text).map_err(refuse)?;
        }
        config.check_ranges()?;
        check::consistency(&config)?;
        Ok(config)
    }
}
