//! TLS settings: the listener's certificates, and which servers are trusted.

pub mod certificates;
pub mod clients;
mod cryptography;
pub mod der;
pub mod handshakes;
pub mod pem;
pub mod private_key;
pub mod trust;
pub mod validity;

pub use self::cryptography::cryptography;
