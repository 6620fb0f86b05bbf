//! What else is on the air under the mesh's name, and which of it to join.
//!
//! 802.11s and ad hoc nodes cannot hear each other, and some radios have only ad hoc mode. So a node
//! that can do both goes ad hoc once it hears an ad hoc node, and its neighbours then follow it.

use std::time::Duration;

use sha2::{Digest, Sha256};
use tracing::warn;

use crate::daemon::config::join::{JoinOptions, WifiMode, channel_at};
use crate::linux::nl80211::{Bss, Network, Radio, Wiphy};
use crate::linux::random;
use crate::node::arp::{Mac, mac_text};
use crate::routing::{Rng, Time, millis, secs};

/// How long a scan is given, of our channel and of all.
const SHORT_SCAN: Duration = secs(1);
const LONG_SCAN: Duration = secs(12);
/// The kernel counts ages in jiffies, so a prompt answer may seem older than the scan.
const AGE_ERROR: Duration = millis(50);
/// Between scans while the node is alone, or hears nodes that it cannot talk to.
const QUICK: Duration = secs(5);
/// In 802.11s, where a scan is one frame that only ad hoc nodes of this mesh answer.
const IN_MESH: Duration = secs(20);
/// In ad hoc mode, where every neighbour answers, and there is only a warning to be gained.
const IN_CELL: Duration = secs(120);
/// A node that is alone scans all channels at these scans, since an answer may be lost, and then at
/// every so many.
const ALL_CHANNELS_AT: [u32; 3] = [3, 6, 12];
const ALL_CHANNELS_EVERY: u32 = 30;
/// A network is forgotten when so many scans in a row have missed it.
const MISSES: u8 = 3;
const MAX_HEARD: usize = 16;

pub(super) struct Scans {
    heard: Vec<(Bss, u8)>,
    /// When the scan under way began, and whether it covers all channels.
    running: Option<(Time, bool)>,
    pub due: Time,
    scans_alone: u32,
    has_warned: bool,
}

impl Scans {
    pub fn new() -> Self {
        Self {
            heard: Vec::new(),
            running: None,
            due: Time::ZERO,
            scans_alone: 0,
            has_warned: false,
        }
    }

    /// Starts a scan, or ends the one under way and then returns true. `own` is the network that
    /// the radio is in.
    pub fn step(
        &mut self,
        now: Time,
        (interface, radio): (&str, &Radio),
        options: &JoinOptions,
        own: Option<Network>,
        has_neighbours: bool,
    ) -> bool {
        // An idle node of an on-demand protocol has no neighbours, but its peers answer scans.
        let is_peer = |bss: &Bss| Some(bss.network) == own && bss.mhz == options.mhz();
        let is_alone = !has_neighbours && !self.heard.iter().any(|(bss, _)| is_peer(bss));
        let Some((began, everywhere)) = self.running.take() else {
            self.scans_alone = if is_alone && own.is_some() { self.scans_alone + 1 } else { 0 };
            let everywhere = ALL_CHANNELS_AT.contains(&self.scans_alone)
                || self.scans_alone % ALL_CHANNELS_EVERY == 3;
            let meshes_too = everywhere || own != Some(Network::Mesh) || !has_neighbours;
            let mhz = (!everywhere).then(|| options.mhz());
            if let Err(error) = radio.scan(options.name(), mhz, meshes_too)
                && !std::mem::replace(&mut self.has_warned, true)
            {
                warn!("{interface}: cannot scan ({error}), so nodes in another mode may go unseen");
            }
            self.running = Some((now, everywhere));
            self.due = now + if everywhere { LONG_SCAN } else { SHORT_SCAN };
            return false;
        };
        let found = radio.scan_results(options.name(), now - began + AGE_ERROR).unwrap_or_default();
        // What is on other channels matters only to a node that has nobody on its own.
        self.heard.retain_mut(|(bss, misses)| match bss.mhz == options.mhz() {
            true => std::mem::replace(misses, *misses + 1) + 1 < MISSES,
            false => is_alone && !everywhere,
        });
        self.heard.retain(|(bss, _)| !found.contains(bss));
        for bss in found {
            if self.heard.len() < MAX_HEARD && !self.heard.contains(&(bss, 0)) {
                self.heard.push((bss, 0));
            }
        }
        let period = match own {
            Some(own) if is_alone || self.differences(options, own).next().is_some() => QUICK,
            Some(Network::Mesh) => IN_MESH,
            Some(Network::Cell(_)) => IN_CELL,
            None => QUICK,
        };
        self.due = now + Rng::new(random()).jittered(period);
        true
    }

    /// The scan that was under way has ended with the interface's last state.
    pub fn restart(&mut self, due: Time) {
        (self.running, self.due) = (None, due);
    }

    /// Every change leads the same way, so nodes that hear each other end up together.
    pub fn choose(&self, options: &JoinOptions, wiphy: &Wiphy, own: Option<Network>) -> Network {
        let derived = cell_id(options.name());
        let joinable =
            self.heard.iter().filter(|(bss, _)| bss.mhz == options.mhz() && !bss.encrypted);
        let cells = joinable.map(|(bss, _)| bss.network).chain(own).filter_map(|it| match it {
            Network::Cell(id) => Some(id),
            Network::Mesh => None,
        });
        // A cell with another id has a member that would not take ours.
        let best = cells.min_by_key(|&id| (id == derived, id));
        match options.mode() {
            WifiMode::Mesh => Network::Mesh,
            WifiMode::Auto if wiphy.has_mesh && (best.is_none() || !wiphy.has_ad_hoc) => {
                Network::Mesh
            }
            _ => Network::Cell(best.unwrap_or(derived)),
        }
    }

    /// The nodes of this name that are heard and cannot be talked to, with the cure.
    pub fn differences(&self, options: &JoinOptions, own: Network) -> impl Iterator<Item = String> {
        self.heard.iter().filter_map(move |(bss, _)| {
            let (what, cure) = match (bss.network, own) {
                _ if bss.encrypted => (
                    "use encryption".into(),
                    "join through wpa_supplicant, and pass --wifi-mode external",
                ),
                _ if bss.mhz != options.mhz() => (
                    channel_at(bss.mhz).map_or(format!("are on {} MHz", bss.mhz), |channel| {
                        format!("are on channel {channel} and this one is on {}", options.channel())
                    }),
                    "give every node the same --channel",
                ),
                (Network::Mesh, Network::Cell(_)) => (
                    "use 802.11s and this one ad hoc mode".into(),
                    "they will follow it, unless they have --wifi-mode mesh or no ad hoc mode",
                ),
                (Network::Cell(_), Network::Mesh) => (
                    "use ad hoc mode and this one 802.11s".into(),
                    match options.mode() {
                        WifiMode::Mesh => "leave out --wifi-mode mesh, on every node",
                        _ => "this radio has no ad hoc mode, so replace it or theirs",
                    },
                ),
                (Network::Cell(id), _) if bss.network != own => (
                    format!("are in another ad hoc cell, {}", mac_text(id, ":")),
                    "they will follow this one if they run `manetd --join`",
                ),
                _ => return None,
            };
            Some(format!("nodes of {:?} {what}, so they cannot talk; {cure}", options.name()))
        })
    }
}

/// A locally administered unicast address. Every release must derive the same.
fn cell_id(name: &str) -> Mac {
    let hash = Sha256::digest(name);
    [2, hash[0], hash[1], hash[2], hash[3], hash[4]]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From `printf abc | sha256sum`.
    const OURS: Network = Network::Cell([0x02, 0xba, 0x78, 0x16, 0xbf, 0x8f]);
    const LOW: Network = Network::Cell([0x06; 6]);
    const HIGH: Network = Network::Cell([0x0a; 6]);

    fn options(mode: WifiMode) -> JoinOptions {
        JoinOptions { name: Some("abc".into()), wifi_mode: Some(mode), ..JoinOptions::default() }
    }

    fn open(network: Network) -> Bss {
        Bss { network, mhz: 2412, encrypted: false }
    }

    fn hearing(heard: &[Bss]) -> Scans {
        Scans { heard: heard.iter().map(|&bss| (bss, 0)).collect(), ..Scans::new() }
    }

    #[test]
    fn ad_hoc_wins_over_802_11s_and_a_foreign_cell_over_ours() {
        use {Network::Mesh, WifiMode::Auto};
        let radio = |has_mesh, has_ad_hoc| Wiphy { has_mesh, has_ad_hoc, ..Wiphy::default() };
        let (both, pi, mesh_only) = (radio(true, true), radio(false, true), radio(true, false));
        let out_of_reach = [Bss { mhz: 2437, ..open(OURS) }, Bss { encrypted: true, ..open(OURS) }];
        for (mode, wiphy, heard, own, expected) in [
            (Auto, &both, &[][..], None, Mesh),
            (Auto, &pi, &[open(Mesh)], None, OURS),
            (Auto, &both, &[open(Mesh), open(OURS)], Some(Mesh), OURS),
            (Auto, &both, &[open(Mesh)], Some(OURS), OURS),
            (Auto, &both, &out_of_reach, None, Mesh),
            (Auto, &mesh_only, &[open(OURS)], None, Mesh),
            (Auto, &pi, &[open(HIGH)], Some(OURS), HIGH),
            (Auto, &pi, &[open(OURS), open(HIGH)], Some(LOW), LOW),
            (WifiMode::Mesh, &both, &[open(OURS)], None, Mesh),
            (WifiMode::Adhoc, &both, &[open(Mesh)], None, OURS),
        ] {
            let chosen = hearing(heard).choose(&options(mode), wiphy, own);
            assert_eq!(chosen, expected, "{mode:?}, hearing {heard:?} in {own:?}");
        }
    }

    #[test]
    fn each_difference_is_told_and_agreement_is_not() {
        let told = |bss, own| -> String {
            hearing(&[bss]).differences(&options(WifiMode::Mesh), own).collect()
        };
        let mesh = open(Network::Mesh);
        assert!(told(mesh, OURS).contains("use 802.11s and this one ad hoc"));
        assert!(told(open(OURS), Network::Mesh).contains("leave out --wifi-mode"));
        assert!(told(open(HIGH), LOW).contains("0a:0a:0a:0a:0a:0a"));
        assert!(told(Bss { mhz: 5180, ..mesh }, Network::Mesh).contains("channel 36"));
        assert!(told(Bss { encrypted: true, ..mesh }, Network::Mesh).contains("wpa_supplicant"));
        assert_eq!(told(mesh, Network::Mesh) + &told(open(OURS), OURS), "");
    }
}
