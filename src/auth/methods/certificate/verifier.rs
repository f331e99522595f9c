//! Finds a path from a client's certificate to `ca_file` on which nothing is expired or revoked.

use std::cell::Cell;

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use webpki::{
    Cert, CertRevocationList, EndEntityCert, ExpirationPolicy, KeyUsage, RevocationCheckDepth,
    RevocationOptionsBuilder, VerifiedPath,
};

use super::anchors::{Anchors, UNKNOWN_ISSUER};
use super::revocation::Lists;
use crate::config::{CertificateGuard, Source};
use crate::http::rejection::GuardFailure;
use crate::net::tls::{cryptography, pem};

const MAX_CHAIN: usize = 16;
/// The search for a path tries every order of the certificates that share a name.
const MAX_WITH_ONE_NAME: usize = 3;

pub struct Verifier {
    pub anchors: Anchors,
    lists: Lists,
    algorithms: &'static [&'static dyn SignatureVerificationAlgorithm],
}

impl Verifier {
    pub fn load(guard: &str, config: &CertificateGuard, source: &Source) -> anyhow::Result<Self> {
        let [ca_file, crl_file] =
            ["ca_file", "crl_file"].map(|key| format!("guards.{guard}.{key}"));
        let lists = match &config.crl_file {
            Some(path) => {
                let expected = "revocation lists, as PEM or DER,";
                pem::read(source, &crl_file, path, expected, Lists::parse)?
            }
            None => Lists::default(),
        };
        let parse = |file: &[u8]| Anchors::parse(file, &lists);
        Ok(Self {
            anchors: pem::read(source, &ca_file, &config.ca_file, "PEM certificates", parse)?,
            lists,
            algorithms: cryptography().signature_verification_algorithms.all,
        })
    }

    pub fn verify(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), GuardFailure> {
        check_size(intermediates)?;
        let leaf = EndEntityCert::try_from(own).map_err(failure_of)?;
        // The library goes on to other paths after an error, and returns only errors of its own.
        let refusal = Cell::new(None);
        let check_path = |path: &VerifiedPath<'_>| {
            self.check_path(path, now).map_err(|failure| {
                refusal.set(refusal.take().or(Some(failure)));
                webpki::Error::UnknownIssuer
            })
        };
        let found = leaf.verify_for_usage(
            self.algorithms,
            &self.anchors.trusted,
            intermediates,
            now,
            KeyUsage::client_auth(),
            None,
            Some(&check_path),
        );
        match found {
            Ok(_) => Ok(()),
            Err(error) => Err(refusal.take().unwrap_or_else(|| failure_of(error))),
        }
    }

    /// The path's signatures are valid, and so are the dates of all but its anchor.
    fn check_path(&self, path: &VerifiedPath<'_>, now: UnixTime) -> Result<(), GuardFailure> {
        let leaf = path.end_entity();
        self.anchors
            .check(path.anchor(), &leaf.der(), &self.lists, now)?;
        if self.lists.is_empty() {
            return Ok(());
        }
        let mut issuer_key = webpki::spki_for_anchor(path.anchor());
        for authority in path.intermediate_certificates().rev() {
            let lists = self.lists.of(authority.issuer(), Some(&issuer_key))?;
            lists.check_authority(authority.serial(), now)?;
            issuer_key = authority.subject_public_key_info();
        }
        let lists = self.lists.of(leaf.issuer(), Some(&issuer_key))?;
        lists.check_serial(leaf.serial())?;
        self.check_coverage(path, &lists.parsed(), now)
    }

    /// The client's own issuer must have a current list that covers its certificate.
    fn check_coverage(
        &self,
        path: &VerifiedPath<'_>,
        lists: &[&CertRevocationList<'_>],
        now: UnixTime,
    ) -> Result<(), GuardFailure> {
        let revocation = RevocationOptionsBuilder::new(lists)
            .map_err(|_| GuardFailure::RevocationUnknown)?
            .with_depth(RevocationCheckDepth::EndEntity)
            .with_expiration_policy(ExpirationPolicy::Enforce)
            .build();
        let intermediates: Vec<_> = path.intermediate_certificates().map(Cert::der).collect();
        let verified = path.end_entity().verify_for_usage(
            self.algorithms,
            std::slice::from_ref(path.anchor()),
            &intermediates,
            now,
            KeyUsage::client_auth(),
            Some(revocation),
            None,
        );
        verified.map(drop).map_err(|error| {
            tracing::debug!(%error, "no revocation list covers a client certificate");
            GuardFailure::RevocationUnknown
        })
    }
}

fn check_size(intermediates: &[CertificateDer<'_>]) -> Result<(), GuardFailure> {
    if intermediates.len() >= MAX_CHAIN {
        return Err(GuardFailure::CertificateInvalid(
            "its chain has more than 16 certificates",
        ));
    }
    let parsed = intermediates.iter().map(webpki::anchor_from_trusted_cert);
    let names: Vec<_> = parsed.flatten().map(|own| own.subject).collect();
    let count = |name| names.iter().filter(|&other| other == name).count();
    if names.iter().any(|name| count(name) > MAX_WITH_ONE_NAME) {
        return Err(GuardFailure::CertificateInvalid(
            "its chain has more than 3 authorities of one name",
        ));
    }
    Ok(())
}

fn failure_of(error: webpki::Error) -> GuardFailure {
    use webpki::Error as E;
    tracing::debug!(%error, "a client certificate is not valid");
    GuardFailure::CertificateInvalid(match error {
        E::UnknownIssuer | E::InvalidSignatureForPublicKey => return UNKNOWN_ISSUER,
        E::CertExpired { .. } | E::InvalidCertValidity => "it has expired",
        E::CertNotValidYet { .. } => "its time has not begun",
        E::RequiredEkuNotFoundContext(_) => "it is not for clients",
        _ => "it is malformed, or is an authority's",
    })
}
