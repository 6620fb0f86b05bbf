//! What keeps a radio from joining, each with its cure. Nothing here changes the host.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::daemon::config::join::{JoinOptions, WifiMode};
use crate::linux::nl80211::{Channel, Mode, Radio, Wiphy};
use crate::node::host::Interface;

const SET_COUNTRY: &str = "`iw reg set DE`, or on a Raspberry Pi \
    `raspi-config nonint do_wifi_country DE`, with your own country's code";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Obstacle {
    pub text: String,
    /// A daemon that meets it as it starts gives up. For any other it waits.
    pub is_fatal: bool,
}

impl Obstacle {
    pub(super) fn fatal(text: String) -> Self {
        Self { text, is_fatal: true }
    }

    pub(super) fn passing(text: String) -> Self {
        Self { text, is_fatal: false }
    }
}

/// What the radio can do, if nothing is in the way.
pub(crate) fn examine(
    options: &JoinOptions,
    link: &Interface,
    radio: &Radio,
) -> Result<Wiphy, Obstacle> {
    let wiphy = radio.wiphy(options.mhz()).map_err(|error| {
        Obstacle::passing(format!("cannot ask the driver what the radio can do: {error}"))
    })?;
    if let Some(lack) = lack(options, &wiphy) {
        return Err(Obstacle::fatal(lack));
    }
    if !options.force {
        match (occupation(link, radio), holder(link)) {
            (Some((what, _)), Some(holder)) => {
                return Err(Obstacle::fatal(format!("{what}. {holder}, or pass --force")));
            }
            (Some((what, cure)), None) => return Err(Obstacle::fatal(format!("{what}; {cure}"))),
            (None, Some(holder)) => return Err(Obstacle::passing(holder)),
            (None, None) => {}
        }
    }
    let obstacle = rfkill(link).or_else(|| regulation(options.channel(), &wiphy));
    obstacle.map(Obstacle::passing).map_or(Ok(wiphy), Err)
}

pub(super) fn is_in_cell(options: &JoinOptions, radio: &Radio) -> bool {
    radio.mode().is_ok_and(|mode| mode == Mode::AdHoc)
        && radio.ssid().is_some_and(|ssid| ssid == options.name().as_bytes())
}

/// A radio that is already in a cell of the right name is left there, unless there are settings to apply.
pub(crate) fn may_stay(options: &JoinOptions, radio: &Radio) -> bool {
    *options
        == JoinOptions {
            name: options.name.clone(),
            ht: options.ht.filter(|ht| !ht),
            ..JoinOptions::default()
        }
        && is_in_cell(options, radio)
}

fn lack(options: &JoinOptions, wiphy: &Wiphy) -> Option<String> {
    Some(match (options.mode(), wiphy.has_mesh, wiphy.has_ad_hoc) {
        (_, false, false) => "its driver has neither 802.11s nor ad hoc mode; \
            use an adapter that has one, such as an AR9271 (ath9k_htc), an MT7612U (mt76x2u) or an \
            MT7610U (mt76x0u). MT7921, MT7925 and rtw89 have neither"
            .into(),
        (WifiMode::Mesh, false, _) => {
            "its driver has no 802.11s; leave out --wifi-mode, on every node".into()
        }
        (WifiMode::Adhoc, _, false) => {
            "its driver has no ad hoc mode; leave out --wifi-mode, on every node".into()
        }
        _ if wiphy.channel == Channel::Unsupported => {
            format!("the radio has no channel {}; choose another --channel", options.channel())
        }
        _ => return None,
    })
}

/// The network that it is in, and what to do about that.
fn occupation(link: &Interface, radio: &Radio) -> Option<(String, &'static str)> {
    let ssid = radio.ssid();
    if !link.up || !(link.carrier || ssid.is_some()) {
        return None;
    }
    let name = ssid.map(|it| format!(" {:?}", String::from_utf8_lossy(&it))).unwrap_or_default();
    let end_it = "disconnect it, or pass --force";
    let keep_it = "pass --wifi-mode external to stay there, or --force to leave";
    Some(match radio.mode().ok()? {
        Mode::Managed => {
            let harm = "joining would cut off anyone logged in through it";
            (format!("it is connected as a client to the network{name}, so {harm}"), end_it)
        }
        Mode::AccessPoint => (format!("it is the access point{name}"), end_it),
        Mode::AdHoc => (format!("it is already in the ad hoc cell{name}"), keep_it),
        Mode::MeshPoint => ("it is already in an 802.11s mesh".into(), keep_it),
        Mode::Ocb => ("it is already in an OCB network".into(), keep_it),
        Mode::Other(_) => return None,
    })
}

/// The program that would undo what we do to the interface, and how to make it let go.
pub(super) fn holder(link: &Interface) -> Option<String> {
    let (name, programs) = (&link.name, command_lines());
    let runs = |program: &str, naming: Option<&str>| {
        let is_named = |word: &String| naming.is_none_or(|it| word.trim_start_matches("-i") == it);
        programs.iter().any(|words| {
            words.first().is_some_and(|path| Path::new(path).ends_with(program))
                && words.iter().any(is_named)
        })
    };
    // NetworkManager's files outlast it. Under our unit, its process is hidden.
    let state = fs::read_to_string(format!("/run/NetworkManager/devices/{}", link.index));
    if state.is_ok_and(|state| state.lines().any(|line| line == "managed=true"))
        && (runs("NetworkManager", None)
            || Path::new("/run/systemd/units/invocation:NetworkManager.service").is_symlink())
    {
        return Some(format!("NetworkManager holds it; try `nmcli device set {name} managed no`"));
    }
    // This list is the network namespace's own, and anyone may read it.
    let sockets = fs::read("/proc/self/net/unix").unwrap_or_default();
    let sockets = String::from_utf8_lossy(&sockets);
    let holds = |program: &str| {
        let control_socket = format!("/{program}/{name}");
        sockets.lines().any(|line| line.ends_with(&control_socket)) || runs(program, Some(name))
    };
    if holds("wpa_supplicant") {
        return Some(format!(
            "wpa_supplicant holds it; try `wpa_cli -i {name} terminate`, and disable what starts it"
        ));
    }
    holds("hostapd").then(|| "hostapd holds it; stop that, or give the mesh another radio".into())
}

/// Of the processes that we can see in our network namespace.
fn command_lines() -> Vec<Vec<String>> {
    // Each namespace's files have inodes of their own. Reading `ns/net` would need ptrace's rights.
    let namespace = |process: &Path| Some(fs::metadata(process.join("net/dev")).ok()?.ino());
    let own = namespace("/proc/self".as_ref());
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    processes
        .filter(|process| namespace(process) == own)
        .filter_map(|process| fs::read(process.join("cmdline")).ok())
        .map(|line| String::from_utf8_lossy(&line).split('\0').map(str::to_owned).collect())
        .collect()
}

fn rfkill(link: &Interface) -> Option<String> {
    let entries = fs::read_dir(format!("/sys/class/net/{}/phy80211", link.name)).ok()?;
    let switch =
        entries.flatten().find(|it| it.file_name().to_string_lossy().starts_with("rfkill"))?.path();
    let is_set = |name| fs::read(switch.join(name)).is_ok_and(|state| state.starts_with(b"1"));
    if is_set("hard") {
        return Some(
            "rfkill blocks it in hardware; look for a Wi-Fi switch, key or BIOS setting".into(),
        );
    }
    is_set("soft").then(soft_block)
}

pub(super) fn soft_block() -> String {
    "rfkill blocks it; try `rfkill unblock wifi`, or on a Raspberry Pi set its country with \
     `raspi-config nonint do_wifi_country CODE`"
        .into()
}

fn regulation(channel: u8, wiphy: &Wiphy) -> Option<String> {
    Some(match (wiphy.channel, &wiphy.country) {
        (Channel::Radar, _) => format!(
            "channel {channel} needs radar detection, which manetd lacks; choose another --channel"
        ),
        (Channel::Forbidden, None) => {
            format!("channel {channel} is closed while no country is set; try {SET_COUNTRY}")
        }
        (Channel::Forbidden, Some(country)) => format!(
            "this radio may not start a network on channel {channel} in {country}; choose another --channel"
        ),
        _ => return None,
    })
}

/// For a radio that can join all the same.
pub(crate) fn missing_country(wiphy: &Wiphy) -> Option<String> {
    wiphy.country.is_none().then(|| {
        format!("no country is set, so the radio keeps to what all allow; try {SET_COUNTRY}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_that_may_not_be_used_says_why() {
        let on = |channel, country: Option<&str>| {
            let wiphy = Wiphy { channel, country: country.map(Into::into), ..Wiphy::default() };
            regulation(52, &wiphy).unwrap_or_default()
        };
        assert!(on(Channel::Forbidden, None).contains("iw reg set"));
        assert!(on(Channel::Forbidden, Some("US")).contains("channel 52 in US"));
        assert!(on(Channel::Radar, Some("DE")).contains("radar"));
        assert_eq!(on(Channel::Allowed, None), "");
    }
}
