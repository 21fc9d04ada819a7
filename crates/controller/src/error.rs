//! What became of a change that is not known to be made: it was refused, or it is in doubt.

use std::fmt;

use anyhow::{Error, anyhow};

/// This is not a `std::error::Error`, so that `?` cannot turn a doubt into a plain failure.
#[derive(Debug)]
pub enum ChangeError {
    /// Nothing has changed.
    Refused(Cause, Error),
    /// The change may or may not have been made.
    InDoubt(Error),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// The change itself is wrong.
    Invalid,
    /// The change is for a switch that does not exist.
    Missing,
    /// The routes are no longer as the client's precondition says.
    Outdated,
    /// The history has lost the version that the client names.
    Forgotten,
    /// A load would remove more routes than it may.
    Excessive,
    /// The idempotency key belongs to another request.
    KeyReused,
    /// The same change may succeed later, or with another controller.
    Unavailable,
    /// etcd has reached its quota.
    OutOfSpace,
    /// Anything else, such as a store that cannot be written.
    Failed,
}

impl ChangeError {
    pub fn invalid(error: Error) -> ChangeError {
        ChangeError::Refused(Cause::Invalid, error)
    }

    pub fn missing(error: Error) -> ChangeError {
        ChangeError::Refused(Cause::Missing, error)
    }

    pub fn unavailable(why: &str) -> ChangeError {
        ChangeError::Refused(Cause::Unavailable, anyhow!("{why}"))
    }

    /// A copy, for each edit of a commit that failed.
    pub fn repeat(&self) -> ChangeError {
        match self {
            ChangeError::Refused(cause, _) => ChangeError::Refused(*cause, anyhow!("{self}")),
            ChangeError::InDoubt(_) => ChangeError::InDoubt(anyhow!("{self}")),
        }
    }

    /// Forgets what became of the change, for a caller that does the same either way.
    pub fn into_error(self) -> Error {
        let (ChangeError::Refused(_, error) | ChangeError::InDoubt(error)) = self;
        error
    }
}

/// An error that is passed on with `?` must come before anything is written.
impl<E: Into<Error>> From<E> for ChangeError {
    fn from(error: E) -> ChangeError {
        ChangeError::Refused(Cause::Failed, error.into())
    }
}

impl fmt::Display for ChangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ChangeError::Refused(_, error) | ChangeError::InDoubt(error)) = self;
        write!(f, "{error:#}")
    }
}
