//! Reading a message: first its characters, then its words, with disguises removed from both.

mod fold;
pub mod lexicon;
mod numbers;
mod repair;
mod vocabulary;
mod words;

pub use fold::Folded;
pub use numbers::number;
pub use vocabulary::Vocabulary;
pub use words::{Word, words};
