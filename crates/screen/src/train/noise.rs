//! Generates keyboard mashing and random characters to train on.

use super::random::Random;

const MESSAGES: usize = 300;
const KEYBOARD: [&[u8]; 3] = [b"qwertyuiop", b"asdfghjkl;", b"zxcvbnm,./"];
const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyz";
const SYMBOLS: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789!@#$%^&*()[]{};:<>?~|=+";

/// The same messages on every call.
pub fn messages() -> impl Iterator<Item = String> {
    let mut random = Random::new(1);
    (0..MESSAGES).map(move |index| {
        let count = 1 + random.below(6);
        let words = (0..count).map(|_| {
            let length = 3 + 10 / count + random.below(9);
            match index % 5 {
                0 => draw(&mut random, LETTERS, length),
                1 => draw(&mut random, SYMBOLS, length + 4),
                2 => draw(&mut random, b"asdfghjklsdfjk", length),
                _ => mash(&mut random, length),
            }
        });
        words.collect::<Vec<_>>().join(" ")
    })
}

fn draw(random: &mut Random, alphabet: &[u8], length: usize) -> String {
    (0..length).map(|_| char::from(alphabet[random.below(alphabet.len())])).collect()
}

/// Short rolls of the fingers along a row of keys.
fn mash(random: &mut Random, length: usize) -> String {
    let mut word = String::new();
    while word.len() < length {
        let row = KEYBOARD[random.below(KEYBOARD.len())];
        let roll = row.iter().skip(random.below(8)).take(2 + random.below(4));
        if random.below(3) == 0 {
            word.extend(roll.rev().map(|&key| char::from(key)));
        } else {
            word.extend(roll.map(|&key| char::from(key)));
        }
    }
    word
}
