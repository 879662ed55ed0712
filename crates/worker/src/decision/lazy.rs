//! State that takes no room until it is changed. Most of a million sessions only ever read.

use super::{folds::Folds, state::UseMeters};
use codec::{Decode, Encode};
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

/// A type whose default all can share.
pub trait Blank: Default + 'static {
    fn blank() -> &'static Self;
}

impl Blank for UseMeters {
    fn blank() -> &'static Self {
        static BLANK: LazyLock<UseMeters> = LazyLock::new(UseMeters::default);
        &BLANK
    }
}

impl Blank for Folds {
    fn blank() -> &'static Self {
        static BLANK: LazyLock<Folds> = LazyLock::new(Folds::default);
        &BLANK
    }
}

/// It is stored as what it holds.
#[derive(Default)]
pub struct Lazy<T>(Option<Box<T>>);

impl<T> From<Option<T>> for Lazy<T> {
    fn from(value: Option<T>) -> Self {
        Self(value.map(Box::new))
    }
}

impl<T: Blank> Deref for Lazy<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or_else(|| T::blank())
    }
}

impl<T: Blank> DerefMut for Lazy<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }
}

impl<T: Blank + Encode> Encode for Lazy<T> {
    fn encode_to<O: codec::Output + ?Sized>(&self, out: &mut O) {
        T::encode_to(self, out);
    }
}

impl<T: Decode> Decode for Lazy<T> {
    fn decode<I: codec::Input>(input: &mut I) -> Result<Self, codec::Error> {
        T::decode(input).map(|value| Some(value).into())
    }
}
