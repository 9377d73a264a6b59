//! Handles to series of the `metrics` crate. Without that feature they are empty, and do nothing.

#[cfg(feature = "metrics")]
pub(crate) use metrics::{Counter, Gauge, Histogram};

/// A kind of series.
pub(crate) trait Series {
    /// Describes the series and returns its handle. It shows from then on, with a value of zero.
    fn register(name: &'static str, help: &'static str, labels: &[(&'static str, String)]) -> Self;
}

macro_rules! kinds {
    ($($kind:ident, $describe:ident, $register:ident: $($method:ident($($argument:ty),*)),*;)*) => {$(
        #[cfg(feature = "metrics")]
        impl Series for $kind {
            fn register(name: &'static str, help: &'static str, labels: &[(&'static str, String)]) -> Self {
                metrics::$describe!(name, help);
                metrics::$register!(name, labels)
            }
        }

        #[cfg(not(feature = "metrics"))]
        #[derive(Debug)]
        pub(crate) struct $kind;

        #[cfg(not(feature = "metrics"))]
        impl Series for $kind {
            fn register(_: &'static str, _: &'static str, _: &[(&'static str, String)]) -> Self {
                Self
            }
        }

        #[cfg(not(feature = "metrics"))]
        impl $kind {
            $(pub(crate) fn $method(&self, $(_: $argument),*) {})*
        }
    )*};
}

kinds! {
    Counter, describe_counter, counter: increment(u64);
    Gauge, describe_gauge, gauge: increment(f64), decrement(f64), set(f64);
    Histogram, describe_histogram, histogram: record_many(f64, usize);
}

/// Declares a struct of series from their table. Each is looked up once, so that an event costs no look-up.
macro_rules! series_table {
    (
        $(#[$doc:meta])*
        $visibility:vis struct $table:ident {
            $($(#[$attribute:meta])* $field:ident: $kind:ty = $name:literal $({$label:literal: $value:literal})?, $help:literal;)*
        }
    ) => {
        $(#[$doc])*
        #[derive(Debug)]
        $visibility struct $table {
            $($(#[$attribute])* pub $field: $kind,)*
        }

        impl $table {
            $visibility fn register() -> Self {
                                Self {
                    $($(#[$attribute])* $field: $crate::runtime::telemetry::Series::register($name, $help, &[$(($label, $value.into()))?]),)*
                }
            }
        }
    };
}

pub(crate) use series_table;
