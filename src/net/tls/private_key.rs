//! Finds a certificate's private key in a PEM file, or says why it cannot be used.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use x509_parser::der_parser::asn1_rs::{Any, Tag};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::OID_KEY_TYPE_EC_PUBLIC_KEY;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::pem::{self, Kind, Section};
use super::{cryptography, der};
use crate::config::Source;

const SUPPORTED: &str = "use RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";
const RSA_BITS: RangeInclusive<u64> = 2048..=8192;

/// Joins `chain` with its key from the file that `key` names. `chain_name` is for the error.
pub fn read(
    source: &Source,
    key: &str,
    path: &Path,
    chain: Vec<CertificateDer<'static>>,
    chain_name: &str,
) -> anyhow::Result<CertifiedKey> {
    let expected = format!("the key of {chain_name}");
    pem::read(source, key, path, &expected, |file| {
        let sections = pem::sections(file)?;
        pem::refuse_revocation_lists(&sections)?;
        pair(chain, &sections)
    })
}

/// The library's own comparison of the two takes only certificates of version 3.
pub fn pair(
    chain: Vec<CertificateDer<'static>>,
    sections: &[Section],
) -> anyhow::Result<CertifiedKey> {
    let leaf = chain.first().context("there is no certificate")?;
    let (_, leaf) = x509_parser::parse_x509_certificate(leaf)?;
    let mut first_error = None;
    for key in sections.iter().filter_map(signing_key) {
        let error = match key {
            Ok(key) if key.public_key().as_deref() == Some(leaf.public_key().raw) => {
                return Ok(CertifiedKey::new(chain, key));
            }
            Ok(_) if has_compressed_point(leaf.public_key()) => anyhow!(
                "the certificate's public point is compressed, which TLS does not allow; \
                 `openssl ec -conv_form uncompressed` converts the key for a new one"
            ),
            Ok(_) => anyhow!("it does not match the first certificate"),
            Err(error) => error,
        };
        first_error.get_or_insert(error);
    }
    Err(first_error.unwrap_or_else(|| anyhow!("the file has no PEM private key")))
}

/// A point with both coordinates starts with 4.
fn has_compressed_point(key: &SubjectPublicKeyInfo<'_>) -> bool {
    key.algorithm.algorithm == OID_KEY_TYPE_EC_PUBLIC_KEY
        && key.subject_public_key.data.first() != Some(&4)
}

/// `None` if the section is no private key.
fn signing_key(section: &Section) -> Option<anyhow::Result<Arc<dyn SigningKey>>> {
    let der = section.der.clone();
    let key = match section.kind {
        Kind::Pkcs8Key => PrivateKeyDer::Pkcs8(der.into()),
        Kind::RsaKey => PrivateKeyDer::Pkcs1(der.into()),
        Kind::EcKey => PrivateKeyDer::Sec1(der.into()),
        Kind::DsaKey => return Some(Err(unsupported("DSA"))),
        Kind::EncryptedKey => {
            let cause = "it is encrypted with a passphrase, which `openssl pkey` removes";
            return Some(Err(anyhow!(cause)));
        }
        _ => return None,
    };
    let loaded = cryptography().key_provider.load_private_key(key);
    // The library gives one error for every cause.
    Some(loaded.map_err(|_| {
        why_unusable(section.kind, &section.der).unwrap_or_else(|| anyhow!("the key is damaged"))
    }))
}

fn unsupported(what: &str) -> anyhow::Error {
    anyhow!("{what} is not supported: {SUPPORTED}")
}

/// `None` if nothing in the key's outline explains it.
fn why_unusable(kind: Kind, key: &[u8]) -> Option<anyhow::Error> {
    match (kind, &der::members(key)?[..]) {
        (Kind::RsaKey, [_, modulus, ..]) => why_not_rsa(modulus),
        (Kind::EcKey, [_, _, curve, ..]) => why_not_curve(der::elements(curve.data)?.first()?),
        (Kind::Pkcs8Key, [_, algorithm, inner, ..]) => {
            let algorithm = der::elements(algorithm.data)?;
            let id = algorithm.first()?.as_oid().ok()?.to_id_string();
            match id.as_str() {
                "1.2.840.113549.1.1.1" => why_unusable(Kind::RsaKey, inner.data),
                "1.2.840.10045.2.1" => why_not_curve(algorithm.get(1)?),
                "1.3.101.112" => None,
                _ => Some(unsupported(&format!("the key type {}", name_of(&id)))),
            }
        }
        _ => None,
    }
}

fn why_not_rsa(modulus: &Any<'_>) -> Option<anyhow::Error> {
    let bits = BigUint::from_bytes_be(modulus.data).bits();
    (!RSA_BITS.contains(&bits)).then(|| unsupported(&format!("RSA of {bits} bits")))
}

fn why_not_curve(curve: &Any<'_>) -> Option<anyhow::Error> {
    if curve.tag() != Tag::Oid {
        return Some(unsupported(
            "a curve that is given by its parameters, not its name,",
        ));
    }
    let id = curve.as_oid().ok()?.to_id_string();
    let is_known = matches!(
        id.as_str(),
        "1.2.840.10045.3.1.7" | "1.3.132.0.34" | "1.3.132.0.35"
    );
    (!is_known).then(|| unsupported(&format!("the curve {}", name_of(&id))))
}

fn name_of(id: &str) -> &str {
    match id {
        "1.2.840.10040.4.1" => "DSA",
        "1.2.840.113549.1.1.10" => "RSA-PSS",
        "1.3.101.110" => "X25519",
        "1.3.101.111" => "X448",
        "1.3.101.113" => "Ed448",
        "1.2.840.10045.3.1.1" => "P-192",
        "1.3.132.0.33" => "P-224",
        "1.3.132.0.10" => "secp256k1",
        "1.3.36.3.3.2.8.1.1.7" => "brainpoolP256r1",
        "1.3.36.3.3.2.8.1.1.11" => "brainpoolP384r1",
        "1.3.36.3.3.2.8.1.1.13" => "brainpoolP512r1",
        "1.2.156.10197.1.301" => "SM2",
        other => other,
    }
}
