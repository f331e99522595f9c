//! The listener's certificates, chosen by the name that the client asks for.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use jiff::Timestamp;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CipherSuite, NamedGroup, SignatureScheme};
use webpki::EndEntityCert;
use x509_parser::x509::X509Version;

use super::{pem, private_key, trust};
use crate::config::Config;

/// A chain with its key.
#[derive(Debug)]
pub struct Certificate {
    pair: Arc<CertifiedKey>,
    /// A certificate of version 1 has no alternative names, and so this is the one that it is for.
    version_1_name: Option<String>,
    pub valid_from: Timestamp,
    pub expires_at: Timestamp,
}

impl Certificate {
    pub fn new(pair: CertifiedKey) -> anyhow::Result<Self> {
        let (_, leaf) = x509_parser::parse_x509_certificate(pair.end_entity_cert()?)
            .context("the certificate is not valid X.509")?;
        let validity = leaf.validity();
        // The year 9999, which means no expiry, ends after the last instant that can be held.
        let instant = |seconds| Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX);
        let common_name = leaf.subject().iter_common_name().last();
        let version_1_name = common_name
            .filter(|_| leaf.version() == X509Version::V1)
            .and_then(|name| name.as_str().ok());
        Ok(Self {
            version_1_name: version_1_name.map(str::to_owned),
            valid_from: instant(validity.not_before.timestamp()),
            expires_at: instant(validity.not_after.timestamp()),
            pair: Arc::new(pair),
        })
    }

    /// As it lists them, wildcards too.
    fn names(&self) -> Vec<&str> {
        if let Some(own) = &self.version_1_name {
            return vec![own];
        }
        let leaf = self.pair.cert.first().map(EndEntityCert::try_from);
        let leaf = leaf.and_then(Result::ok);
        leaf.map_or(Vec::new(), |leaf| leaf.valid_dns_names().collect())
    }

    fn is_for(&self, name: &ServerName<'_>) -> bool {
        if let Some(own) = &self.version_1_name {
            return is_covered_by(&name.to_str(), own);
        }
        let leaf = self
            .pair
            .end_entity_cert()
            .and_then(ParsedCertificate::try_from);
        leaf.is_ok_and(|leaf| rustls::client::verify_server_name(&leaf, name).is_ok())
    }

    /// Whether the client can verify a handshake that this key signs.
    fn suits(&self, hello: &ClientHello<'_>) -> bool {
        let schemes = hello.signature_schemes().iter();
        let usable: Vec<_> = schemes
            .copied()
            .filter(|&scheme| is_usable(scheme, hello))
            .collect();
        self.pair.key.choose_scheme(&usable).is_some()
    }
}

fn is_covered_by(name: &str, pattern: &str) -> bool {
    match (pattern.strip_prefix("*."), name.split_once('.')) {
        (Some(domain), Some((_, parent))) => parent.eq_ignore_ascii_case(domain),
        _ => name.eq_ignore_ascii_case(pattern),
    }
}

/// TLS 1.3 has no PKCS #1 signatures. In TLS 1.2, a scheme names only the hash, and the client
/// lists its curves apart.
fn is_usable(scheme: SignatureScheme, hello: &ClientHello<'_>) -> bool {
    use SignatureScheme as S;
    let is_of_1_3 = |&suite: &CipherSuite| u16::from(suite).to_be_bytes()[0] == 0x13;
    let offers_1_3 = hello.cipher_suites().iter().any(is_of_1_3);
    let has_curve = |curve| hello.named_groups().is_none_or(|own| own.contains(&curve));
    match scheme {
        S::RSA_PKCS1_SHA256 | S::RSA_PKCS1_SHA384 | S::RSA_PKCS1_SHA512 => !offers_1_3,
        S::ECDSA_NISTP256_SHA256 => offers_1_3 || has_curve(NamedGroup::secp256r1),
        S::ECDSA_NISTP384_SHA384 => offers_1_3 || has_curve(NamedGroup::secp384r1),
        S::ECDSA_NISTP521_SHA512 => offers_1_3 || has_curve(NamedGroup::secp521r1),
        _ => true,
    }
}

/// The first that suits the client, or else the first.
fn choose<'a>(
    mut candidates: impl Iterator<Item = &'a Certificate>,
    hello: &ClientHello<'_>,
) -> Option<&'a Certificate> {
    let first = candidates.next()?;
    if first.suits(hello) {
        return Some(first);
    }
    candidates.find(|other| other.suits(hello)).or(Some(first))
}

/// What ACME has got so far. It outlives a reload.
#[derive(Debug, Default)]
pub struct Ordered {
    pub certificate: ArcSwapOption<Certificate>,
    /// Why there is no newer one.
    pub last_error: ArcSwapOption<String>,
}

#[derive(Debug)]
pub struct Certificates {
    /// By their `cert_file`.
    files: Vec<(String, Certificate)>,
    /// Places in `files`, by each of their names in lower case.
    by_name: HashMap<String, Vec<usize>>,
    /// Set where `tls.acme` is.
    pub ordered: Option<Arc<Ordered>>,
    /// Its keys rotate, and outlive a reload.
    pub(super) ticketer: Arc<dyn ProducesTickets>,
}

impl Certificates {
    /// Reads and checks every pair, so that a bad one fails the reload and never a handshake.
    pub fn load(config: &Config, previous: Option<&Self>) -> anyhow::Result<Arc<Self>> {
        let source = &config.source;
        let mut files = Vec::new();
        for (index, paths) in config.tls.certificates.iter().enumerate() {
            let [cert_file, key_file] =
                ["cert_file", "key_file"].map(|name| format!("tls.certificates[{index}].{name}"));
            let chain = pem::read_certificates(source, &cert_file, &paths.cert_file)?;
            let pair = private_key::read(source, &key_file, &paths.key_file, chain, "cert_file")?;
            let certificate = Certificate::new(pair)?;
            files.push((paths.cert_file.display().to_string(), certificate));
        }
        let mut by_name = HashMap::<_, Vec<_>>::default();
        for (place, (_, certificate)) in files.iter().enumerate() {
            for name in certificate.names() {
                let places = by_name.entry(name.to_ascii_lowercase()).or_default();
                places.push(place);
            }
        }
        let mut ordered = None;
        if let Some(acme) = &config.tls.acme {
            trust::Trust::load(source, "tls.acme.ca_file", acme.ca_file.as_deref())?;
            ordered = Some(
                previous
                    .and_then(|old| old.ordered.clone())
                    .unwrap_or_default(),
            );
        }
        let ticketer = match previous {
            Some(old) => old.ticketer.clone(),
            None => rustls::crypto::aws_lc_rs::Ticketer::new()?,
        };
        Ok(Arc::new(Self {
            files,
            by_name,
            ordered,
            ticketer,
        }))
    }

    /// The files that list `name` or its wildcard, in their order.
    fn files_listing(&self, name: &str) -> impl Iterator<Item = &Certificate> + use<'_> {
        let name = name.to_ascii_lowercase();
        let wildcard = name
            .split_once('.')
            .map(|(_, domain)| format!("*.{domain}"));
        let names = wildcard.iter().chain([&name]);
        let lists = names.filter_map(|name| self.by_name.get(name));
        let mut places: Vec<usize> = lists.flatten().copied().collect();
        places.sort_unstable();
        places.into_iter().map(|place| &self.files[place].1)
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.ordered.is_none()
    }

    /// Each certificate's name, and its expiry unless it has yet to be ordered.
    pub fn expiries(&self) -> Vec<(&str, Option<Timestamp>)> {
        let mut expiries = Vec::new();
        for (name, certificate) in &self.files {
            expiries.push((name.as_str(), Some(certificate.expires_at)));
        }
        if let Some(ordered) = &self.ordered {
            let certificate = ordered.certificate.load_full();
            expiries.push(("acme", certificate.map(|own| own.expires_at)));
        }
        expiries
    }
}

impl ResolvesServerCert for Certificates {
    /// One that is valid for the name, with ACME's before the files that it may be replacing. Or
    /// else any, with the files first.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let ordered = self
            .ordered
            .as_ref()
            .and_then(|own| own.certificate.load_full());
        let ordered = ordered.as_deref();
        let files = self.files.iter().map(|(_, certificate)| certificate);
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok());
        let named = name.and_then(|name| {
            let all = ordered
                .into_iter()
                .chain(self.files_listing(&name.to_str()));
            choose(all.filter(|certificate| certificate.is_for(&name)), &hello)
        });
        let chosen = named.or_else(|| choose(files.chain(ordered), &hello))?;
        Some(chosen.pair.clone())
    }
}
