//! Settings as people write them in a file.

use super::{Config, ConfigBuilder, Rate, value::Value};
use crate::wire::proto::MessageType;
use bytesize::ByteSize;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error as _},
};
use std::{collections::BTreeMap, time::Duration};

/// For a rate that is turned on without one.
pub(crate) const DEFAULT_BURST: u32 = 10;
const A_RATE: &str =
    "a table of `per_second` or `per_minute`, and `burst`, or a count for each second";

/// Needs the `serde` feature.
impl<'de> DeserializeSeed<'de> for ConfigBuilder {
    type Value = Self;

    fn deserialize<D: Deserializer<'de>>(mut self, deserializer: D) -> Result<Self, D::Error> {
        for (key, value) in <BTreeMap<String, Value>>::deserialize(deserializer)? {
            let refuse = |why| D::Error::custom(format!("{} {why}", key.escape_debug()));
            self = self.set(&key, &value).map_err(refuse)?;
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
    pub(crate) fn set(mut self, key: &str, value: &Value) -> Result<Self, String> {
        match key {
            _ if matches!(value, Value::Float(number) if !number.is_finite()) => {
                Err("cannot be nan or inf".into())
            }
            "max_queued_bytes" => Ok(self.max_queued_bytes(usize::from_value(value)?)),
            "pace" => {
                Ok(self.pace(<Option<Duration>>::from_value(value)?.filter(|pace| !pace.is_zero())))
            }
            // A count alone is one for each second, and leaves the burst as it is.
            "rate" | "user_rate" | "address_rate" if let Ok(count) = usize::from_value(value) => {
                let burst = self.rate_mut(key).map_or(DEFAULT_BURST, |rate| rate.burst);
                let count = count.try_into().map_err(|_| expected(A_RATE, value))?;
                self.set_rate(key, Rate::per_second(count, burst));
                Ok(self)
            }
            // A browser's address bar shows an origin with a slash.
            "allowed_origin" => self.add_each(value, |builder, origin: String| {
                builder.allowed_origin(origin.strip_suffix('/').unwrap_or(&origin))
            }),
            "trusted_proxy" => self.add_each::<String>(value, Self::trusted_proxy),
            "extra_type" => self.add_each(value, Self::extra_type),
            "extra_type_before_login" => self.add_each(value, Self::extra_type_before_login),
            "rate_for" => self.set_type_rates(value),
            _ => self.set_plain(key, value),
        }
    }

    /// The rate of this name, unless it is off.
    pub(crate) fn rate_mut(&mut self, key: &str) -> Option<&mut Rate> {
        match key {
            "user_rate" => self.config.user_rate.as_mut(),
            "address_rate" => self.config.address_rate.as_mut(),
            _ => Some(&mut self.config.rate),
        }
    }

    fn set_rate(&mut self, key: &str, rate: Rate) {
        match key {
            "user_rate" => self.config.user_rate = Some(rate),
            "address_rate" => self.config.address_rate = Some(rate),
            _ => self.config.rate = rate,
        }
    }

    /// Takes a list, a text with commas, or one item by itself.
    fn add_each<T: FromValue>(
        mut self,
        value: &Value,
        add: fn(Self, T) -> Self,
    ) -> Result<Self, String> {
        let items = match value {
            Value::List(items) => items.clone(),
            Value::Text(text) => text
                .split(',')
                .filter(|item| !item.trim().is_empty())
                .map(|item| Value::Text(item.into()))
                .collect(),
            item => vec![item.clone()],
        };
        for item in &items {
            self = add(self, T::from_value(item)?);
        }
        Ok(self)
    }

    fn set_type_rates(mut self, value: &Value) -> Result<Self, String> {
        let Value::Table(rates) = value else {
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

pub(crate) fn parse_size(text: &str) -> Result<usize, &'static str> {
    let is_number = text.trim().starts_with(|first: char| first.is_ascii_digit());
    let size = text.trim().parse::<ByteSize>().ok().filter(|_| is_number);
    size.and_then(|size| size.as_u64().try_into().ok())
        .ok_or("expected a number of bytes, or a size such as 64KiB or 512MiB")
}

fn parse_switch(text: &str) -> Option<bool> {
    match &*text.trim().to_lowercase() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

pub(crate) trait FromValue: Sized {
    fn from_value(value: &Value) -> Result<Self, String>;
}

fn expected(what: &str, found: &Value) -> String {
    format!("must be {what}, not {found}")
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Result<Self, String> {
        let switch = match value {
            Value::Bool(switch) => Some(*switch),
            Value::Text(text) => parse_switch(text),
            _ => None,
        };
        switch.ok_or_else(|| expected("true or false", value))
    }
}

impl FromValue for String {
    fn from_value(value: &Value) -> Result<Self, String> {
        value.as_text().map(|text| text.trim().into()).ok_or_else(|| expected("text", value))
    }
}

impl FromValue for i32 {
    fn from_value(value: &Value) -> Result<Self, String> {
        value.as_integer().ok_or_else(|| expected("a type's number", value))
    }
}

impl FromValue for usize {
    fn from_value(value: &Value) -> Result<Self, String> {
        let number = match value {
            Value::Text(text) => parse_size(text).ok(),
            _ => value.as_integer(),
        };
        number.ok_or_else(|| expected(r#"a whole number, or a size such as "64KiB""#, value))
    }
}

impl FromValue for Duration {
    fn from_value(value: &Value) -> Result<Self, String> {
        let time = value.as_text().and_then(|text| humantime::parse_duration(text.trim()).ok());
        time.ok_or_else(|| expected(r#"a time with its unit, such as "90s""#, value))
    }
}

impl FromValue for Rate {
    fn from_value(value: &Value) -> Result<Self, String> {
        let refusal = || expected(A_RATE, value);
        let Value::Table(fields) = value else { return Err(refusal()) };
        let number = |name: &str| fields.get(name)?.as_integer();
        match (fields.len(), number("per_second"), number("per_minute"), number("burst")) {
            (2, Some(count), None, Some(burst)) => Ok(Self::per_second(count, burst)),
            (2, None, Some(count), Some(burst)) => Ok(Self::per_minute(count, burst)),
            _ => Err(refusal()),
        }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Result<Self, String> {
        if *value == Value::Null || value.as_text().is_some_and(|text| text.trim() == "off") {
            return Ok(None);
        }
        T::from_value(value).map(Some).map_err(|why| format!(r#"{why} ("off" turns it off)"#))
    }
}
