//! The algorithms of TLS, and of certificates' signatures.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::signature::{self, RsaParameters};
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm};
use x509_parser::prelude::FromDer;
use x509_parser::public_key::RSAPublicKey;

use crate::util::short_rsa::ShortKey;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

pub fn cryptography() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        let usual = default_provider();
        Arc::new(CryptoProvider {
            // A client sends a share of the first. A post-quantum one makes its hello longer than a
            // packet, which some old servers cannot read. A server may still ask for it.
            kx_groups: vec![
                kx_group::X25519,
                kx_group::SECP256R1,
                kx_group::SECP384R1,
                kx_group::X25519MLKEM768,
            ],
            signature_verification_algorithms: with_short_rsa_keys(
                usual.signature_verification_algorithms,
            ),
            ..usual
        })
    });
    PROVIDER.clone()
}

/// rustls needs static lists, so these are leaked, once.
fn with_short_rsa_keys(usual: WebPkiSupportedAlgorithms) -> WebPkiSupportedAlgorithms {
    let extend =
        |list: &[Algorithm]| &*Vec::from_iter(list.iter().copied().map(taking_short_keys)).leak();
    let mapping = usual.mapping.iter();
    let mapping = mapping.map(|&(scheme, list)| (scheme, extend(list)));
    WebPkiSupportedAlgorithms {
        all: extend(usual.all),
        mapping: Vec::from_iter(mapping).leak(),
    }
}

/// Wraps an RSA algorithm, and returns any other as it is.
fn taking_short_keys(usual: Algorithm) -> Algorithm {
    use signature as s;
    use webpki::aws_lc_rs as w;
    let of_rsa = [
        (
            w::RSA_PKCS1_2048_8192_SHA256,
            &s::RSA_PKCS1_2048_8192_SHA256,
        ),
        (
            w::RSA_PKCS1_2048_8192_SHA384,
            &s::RSA_PKCS1_2048_8192_SHA384,
        ),
        (
            w::RSA_PKCS1_2048_8192_SHA512,
            &s::RSA_PKCS1_2048_8192_SHA512,
        ),
        (
            w::RSA_PKCS1_2048_8192_SHA256_ABSENT_PARAMS,
            &s::RSA_PKCS1_2048_8192_SHA256,
        ),
        (
            w::RSA_PKCS1_2048_8192_SHA384_ABSENT_PARAMS,
            &s::RSA_PKCS1_2048_8192_SHA384,
        ),
        (
            w::RSA_PKCS1_2048_8192_SHA512_ABSENT_PARAMS,
            &s::RSA_PKCS1_2048_8192_SHA512,
        ),
        (
            w::RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
            &s::RSA_PSS_2048_8192_SHA256,
        ),
        (
            w::RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
            &s::RSA_PSS_2048_8192_SHA384,
        ),
        (
            w::RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
            &s::RSA_PSS_2048_8192_SHA512,
        ),
    ];
    let is_same = |own: Algorithm| own.signature_alg_id() == usual.signature_alg_id();
    match of_rsa.into_iter().find(|&(own, _)| is_same(own)) {
        Some((_, parameters)) => Box::leak(Box::new(Rsa { usual, parameters })),
        None => usual,
    }
}

/// `usual`, which also takes a [`ShortKey`].
#[derive(Debug)]
struct Rsa {
    usual: Algorithm,
    parameters: &'static RsaParameters,
}

impl SignatureVerificationAlgorithm for Rsa {
    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.usual.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.usual.signature_alg_id()
    }

    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let short = match RSAPublicKey::from_der(public_key) {
            Ok(([], key)) => ShortKey::new(key.modulus, key.exponent),
            _ => None,
        };
        match short {
            Some(key) if key.verifies(self.parameters, message, signature) => Ok(()),
            Some(_) => Err(InvalidSignature),
            None => self.usual.verify_signature(public_key, message, signature),
        }
    }
}
