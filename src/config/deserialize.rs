//! Settings as people write them in a file.

use super::{Config, ConfigBuilder, Rate};
use crate::proto::MessageType;
use bytesize::ByteSize;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error as _},
};
use serde_json::{Map, Value};
use std::time::Duration;

/// Needs the `serde` feature.
impl<'de> DeserializeSeed<'de> for ConfigBuilder {
    type Value = Self;

    fn deserialize<D: Deserializer<'de>>(mut self, deserializer: D) -> Result<Self, D::Error> {
        for (key, value) in &<Map<String, Value>>::deserialize(deserializer)? {
            let refuse = |why| D::Error::custom(format!("{} {why}", key.escape_debug()));
            self = self.set(key, value).map_err(refuse)?;
        }
        Ok(self)
    }
}

/// Needs the `serde` feature.
impl<'de> Deserialize<'de> for ConfigBuilder {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        DeserializeSeed::deserialize(Self::default(), deserializer)
    }
}

/// Needs the `serde` feature.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <ConfigBuilder as Deserialize>::deserialize(deserializer)?.build().map_err(D::Error::custom)
    }
}

impl ConfigBuilder {
    /// An error reads on from the key's name.
    fn set(self, key: &str, value: &Value) -> Result<Self, String> {
        match key {
            "max_queued_bytes" => Ok(self.max_queued_bytes(usize::from_value(value)?)),
            "allowed_origin" => self.add_each::<String>(value, Self::allowed_origin),
            "trusted_proxy" => self.add_each::<String>(value, Self::trusted_proxy),
            "extra_type" => self.add_each(value, Self::extra_type),
            "extra_type_before_login" => self.add_each(value, Self::extra_type_before_login),
            "rate_for" => self.set_type_rates(value),
            _ => self.set_plain(key, value),
        }
    }

    /// Takes a list, or one item by itself.
    fn add_each<T: FromValue>(
        mut self,
        value: &Value,
        add: fn(Self, T) -> Self,
    ) -> Result<Self, String> {
        let items = match value {
            Value::Array(items) => items.as_slice(),
            item => std::slice::from_ref(item),
        };
        for item in items {
            self = add(self, T::from_value(item)?);
        }
        Ok(self)
    }

    fn set_type_rates(mut self, value: &Value) -> Result<Self, String> {
        let Value::Object(rates) = value else {
            return Err(expected("a table of types and rates", value));
        };
        for (name, rate) in rates {
            let type_number = match MessageType::from_str_name(name) {
                Some(known) => known.into(),
                None => name
                    .parse::<i32>()
                    .map_err(|_| format!("has {name:?}, which is no type's name or number"))?,
            };
            self = self.rate_for(
                type_number,
                Rate::from_value(rate).map_err(|why| format!("{name} {why}"))?,
            );
        }
        Ok(self)
    }
}

pub(super) trait FromValue: Sized {
    fn from_value(value: &Value) -> Result<Self, String>;
}

fn expected(what: &str, found: &Value) -> String {
    format!("must be {what}, not {found}")
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Result<Self, String> {
        value.as_bool().ok_or_else(|| expected("true or false", value))
    }
}

impl FromValue for String {
    fn from_value(value: &Value) -> Result<Self, String> {
        value.as_str().map(|text| text.trim().into()).ok_or_else(|| expected("text", value))
    }
}

impl FromValue for i32 {
    fn from_value(value: &Value) -> Result<Self, String> {
        Self::deserialize(value).map_err(|_| expected("a type's number", value))
    }
}

impl FromValue for usize {
    fn from_value(value: &Value) -> Result<Self, String> {
        let number = match value {
            Value::String(text) => text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64()),
            _ => value.as_u64(),
        };
        let number = number.and_then(|number| number.try_into().ok());
        number.ok_or_else(|| expected(r#"a whole number, or a size such as "64KiB""#, value))
    }
}

impl FromValue for Duration {
    fn from_value(value: &Value) -> Result<Self, String> {
        let time = value.as_str().and_then(|text| humantime::parse_duration(text.trim()).ok());
        time.ok_or_else(|| expected(r#"a time with its unit, such as "90s""#, value))
    }
}

impl FromValue for Rate {
    fn from_value(value: &Value) -> Result<Self, String> {
        #[derive(Deserialize)]
        #[serde(untagged, deny_unknown_fields)]
        enum Written {
            PerSecond { per_second: u32, burst: u32 },
            PerMinute { per_minute: u32, burst: u32 },
        }
        match Written::deserialize(value) {
            Ok(Written::PerSecond { per_second, burst }) => Ok(Self::per_second(per_second, burst)),
            Ok(Written::PerMinute { per_minute, burst }) => Ok(Self::per_minute(per_minute, burst)),
            Err(_) => Err(expected("a table of `per_second` or `per_minute`, and `burst`", value)),
        }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Result<Self, String> {
        if value.is_null() || value == "off" {
            return Ok(None);
        }
        T::from_value(value).map(Some).map_err(|why| format!(r#"{why} ("off" turns it off)"#))
    }
}
