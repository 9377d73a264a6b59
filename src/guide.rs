#![cfg_attr(doctest, doc = include_str!("../docs/embedding.md"))]
#![cfg_attr(not(doctest), doc = include_str!(concat!(env!("OUT_DIR"), "/embedding.md")))]

/// The examples are tested from the page itself. The API docs show the build's copy, whose links work there.
macro_rules! page {
    ($name:ident) => {
        #[cfg_attr(doctest, doc = include_str!(concat!("../docs/", stringify!($name), ".md")))]
        #[cfg_attr(not(doctest), doc = include_str!(concat!(env!("OUT_DIR"), "/", stringify!($name), ".md")))]
        pub mod $name {}
    };
}

page!(clients);
#[cfg(any(not(doctest), feature = "nats"))]
page!(cluster);
page!(conformance);
page!(errors);
page!(gateway);
page!(operations);
page!(protocol);
page!(reliability);
