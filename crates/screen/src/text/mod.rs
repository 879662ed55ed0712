//! Reading a message: first its characters, then its words, with disguises removed from both.

mod fold;
pub mod lexicon;
mod repair;
mod vocabulary;
mod words;

pub use fold::Folded;
pub use vocabulary::Vocabulary;
pub use words::{Word, words};
