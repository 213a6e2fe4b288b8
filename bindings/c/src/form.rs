//! The two forms of every handle.

use crate::status::Status;

/// One thread's own handle, which is the faster, or one that threads share.
pub(crate) enum Form<Own, Shared> {
    Own(Own),
    Shared(Shared),
}

/// Evaluates the same expression for either form.
macro_rules! either {
    ($form:expr, $name:pat => $body:expr) => {
        match $form {
            crate::form::Form::Own($name) => $body,
            crate::form::Form::Shared($name) => $body,
        }
    };
}

/// The same for an expression that gives another handle, which then has that form.
macro_rules! alike {
    ($form:expr, $name:pat => $body:expr) => {
        match $form {
            crate::form::Form::Own($name) => crate::form::Form::Own($body),
            crate::form::Form::Shared($name) => crate::form::Form::Shared($body),
        }
    };
}

pub(crate) use alike;
pub(crate) use either;

impl<Own, Shared> Form<Own, Shared> {
    /// This handle together with another of the same form.
    #[inline(always)]
    #[allow(clippy::type_complexity, reason = "it is two pairs")]
    pub(crate) fn beside<'a, O, S>(
        &'a mut self,
        other: &'a Form<O, S>,
    ) -> Result<Form<(&'a mut Own, &'a O), (&'a mut Shared, &'a S)>, Status> {
        match (self, other) {
            (Self::Own(own), Form::Own(other)) => Ok(Form::Own((own, other))),
            (Self::Shared(shared), Form::Shared(other)) => Ok(Form::Shared((shared, other))),
            _ => Err(pagepool::Error::WrongBackend.into()),
        }
    }
}
