//! Who may use the vault's room, so that strangers cannot take what others need.
//!
//! A master with a secret here has an allotment set aside, which nobody else's secrets count
//! against. Strangers get more only while the vault has plenty, and the last part is never theirs.

/// What is set aside for each master that has a secret here.
pub const ALLOTMENT: u64 = 64 * 1024;

/// What has no room for a credential.
#[derive(Debug, PartialEq)]
pub enum Full {
    Master,
    Vault,
    /// The part in which a stranger may have more than its allotment.
    BeyondAllotment,
    /// The part in which a stranger may get an allotment.
    Newcomers,
}

/// What all masters take together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The bytes of their rows.
    pub bytes: u64,
    /// The same, counting each master as at least its allotment.
    pub reserved: u64,
}

fn reserved(bytes: u64) -> u64 {
    if bytes == 0 { 0 } else { bytes.max(ALLOTMENT) }
}

impl Usage {
    /// The usage once one master's rows have gone from `before` bytes to `after`.
    pub fn with(self, before: u64, after: u64) -> Self {
        Self {
            bytes: (self.bytes + after).saturating_sub(before),
            reserved: (self.reserved + reserved(after)).saturating_sub(reserved(before)),
        }
    }

    /// Whether a master may make that change in a vault of `most` bytes. It may always shrink.
    pub fn admit(self, before: u64, after: u64, trusted: bool, most: u64) -> Result<(), Full> {
        let then = self.with(before, after);
        match () {
            () if after <= before => Ok(()),
            () if then.bytes > most => Err(Full::Vault),
            () if trusted || then.reserved <= self.reserved => Ok(()),
            () if before == 0 && then.reserved > most / 4 * 3 => Err(Full::Newcomers),
            () if before > 0 && then.reserved > most / 2 => Err(Full::BeyondAllotment),
            () => Ok(()),
        }
    }
}
