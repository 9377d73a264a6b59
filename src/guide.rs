#![doc = include_str!(concat!(env!("OUT_DIR"), "/embedding.md"))]

#[doc = include_str!(concat!(env!("OUT_DIR"), "/clients.md"))]
pub mod clients {}

#[cfg(any(not(doctest), feature = "nats"))]
#[doc = include_str!(concat!(env!("OUT_DIR"), "/cluster.md"))]
pub mod cluster {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/errors.md"))]
pub mod errors {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/gateway.md"))]
pub mod gateway {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/operations.md"))]
pub mod operations {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/protocol.md"))]
pub mod protocol {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/reliability.md"))]
pub mod reliability {}
