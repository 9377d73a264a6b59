//! Names for users, sessions and connections.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    num::ParseIntError,
    str::FromStr,
    sync::Arc,
    time::SystemTime,
};

macro_rules! text_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl $name {
            /// The id's text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl From<&String> for $name {
            fn from(text: &String) -> Self {
                text.as_str().into()
            }
        }

        impl From<String> for $name {
            fn from(text: String) -> Self {
                Self(text.into())
            }
        }

        impl From<&$name> for $name {
            fn from(id: &$name) -> Self {
                id.clone()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

text_id! {
    /// The relay's id for a user: any text. Cheap to clone.
    UserId
}

text_id! {
    /// The relay's id for a session: any text, but not the secret token. Cheap to clone.
    SessionId
}

/// Who a connection is logged in as.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Session {
    /// The user.
    pub user: UserId,
    /// What [`Hub::revoke_session`](crate::Hub::revoke_session) goes by.
    pub id: SessionId,
    /// When the connection ends by itself, with 1002 and close code 4004.
    pub expiry: Option<SystemTime>,
}

impl Session {
    /// A session that does not expire.
    #[must_use]
    pub fn new(user: impl Into<UserId>, id: impl Into<SessionId>) -> Self {
        Self { user: user.into(), id: id.into(), expiry: None }
    }

    /// Sets the [`expiry`](Self::expiry).
    #[must_use]
    pub fn expiring_at(self, expiry: SystemTime) -> Self {
        Self { expiry: Some(expiry), ..self }
    }
}

/// Names one connection across nodes and restarts. Its text form parses back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(crate) node: u64,
    pub(crate) serial: u64,
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.node, self.serial)
    }
}

impl FromStr for ConnectionId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (node, serial) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self { node: u64::from_str_radix(node, 16)?, serial: serial.parse()? })
    }
}

/// What bans and caps count as one client: an IPv4 address, or the /64 of an IPv6 one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Network(pub IpAddr);

impl From<IpAddr> for Network {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}
