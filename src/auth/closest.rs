//! Chooses which failure the client is told about.

use super::policy::Alternative;
use crate::http::rejection::{GuardFailure, Rejection, SchemeFailure, TcxFailure, TokenProblem};

/// When every alternative fails, the client is told about the one that got furthest.
pub struct FailedAlternative {
    /// Whether it needs an app and a user, and only the user failed.
    has_valid_app: bool,
    pub rejection: Rejection,
}

impl FailedAlternative {
    pub fn new(alternative: &Alternative, rejection: Rejection) -> Self {
        let needs_both = (alternative.types.is_some() || alternative.scheme.is_some())
            && alternative.guard.is_some();
        Self {
            has_valid_app: needs_both && matches!(rejection, Rejection::Guard(_)),
            rejection,
        }
    }

    pub fn got_further_than(&self, other: &Self) -> bool {
        (self.has_valid_app, Progress::of(&self.rejection))
            > (other.has_valid_app, Progress::of(&other.rejection))
    }
}

/// How far a credential got, from least to most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Progress {
    NothingPresented,
    /// What was presented is most likely meant for another alternative.
    OtherShape,
    Unrecognised,
    Recognised,
    LacksAbility,
}

impl Progress {
    fn of(rejection: &Rejection) -> Self {
        use GuardFailure::{CertificateUnseen, Credential, JwtAlgorithm, JwtSignature};
        match rejection {
            Rejection::Tcx(TcxFailure::HeadersMissing)
            | Rejection::Scheme(SchemeFailure::SignatureMissing)
            | Rejection::Guard(Credential(TokenProblem::Missing) | CertificateUnseen) => {
                Self::NothingPresented
            }
            Rejection::Tcx(TcxFailure::TypeNotAdmitted)
            | Rejection::Guard(Credential(TokenProblem::Malformed) | JwtAlgorithm) => {
                Self::OtherShape
            }
            Rejection::Guard(
                Credential(TokenProblem::Unknown | TokenProblem::Foreign) | JwtSignature,
            ) => Self::Unrecognised,
            Rejection::Guard(GuardFailure::Misdirected) => Self::OtherShape,
            Rejection::Guard(failure) if failure.is_forbidden() => Self::LacksAbility,
            _ => Self::Recognised,
        }
    }
}
