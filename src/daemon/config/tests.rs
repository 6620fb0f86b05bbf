use clap::Parser;

use super::*;

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    flags: Flags,
}

fn resolve(file: &str, flags: &str) -> Result<Config> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("manetd.toml");
    std::fs::write(&path, file)?;
    std::fs::write(folder.path().join("key"), "0123456789abcdef")?;
    Line::parse_from(
        ["manetd", "--config", path.to_str().unwrap()].into_iter().chain(flags.split_whitespace()),
    )
    .flags
    .resolve()
}

#[test]
fn flags_override_the_file() {
    let file = "interfaces = ['eth0']\nproto = 'dsdv'\nmetric = 5\nkey-file = 'key'\naccept = '::/0'\n[set]\nlink_retry = '50ms'\nlink_suspect = 9";
    let config = resolve(file, "wlan0 --metric 7 --set link_suspect=4").unwrap();
    assert_eq!(
        (config.options.interfaces, config.node.protocol.descriptor.name),
        (vec!["wlan0".to_owned()], "dsdv")
    );
    assert_eq!(
        (
            config.node.placement.metric,
            config.node.keys.as_ref().unwrap().secrets.len(),
            config.options.accept.len()
        ),
        (7, 1, 1)
    );
    assert_eq!(
        (config.node.protocol.link.link_retry.as_millis(), config.node.protocol.link.link_suspect),
        (50, 4)
    );
}

#[test]
fn a_gateway_announces_the_default_route_once() {
    for (file, flags) in [("gateway = true", ""), ("announce = '0.0.0.0/0'", "--gateway")] {
        assert_eq!(resolve(file, flags).unwrap().options.announce, [IpNet::default()]);
    }
    let mistakes = ["gateway = 'eth0'", "gateway = true\nuplink_probe = '224.0.0.1'"];
    assert!(mistakes.iter().all(|file| resolve(file, "").is_err()));
}

#[test]
fn the_radio_s_settings_are_merged_and_none_is_ignored() {
    let file = "join = 'air'\nwifi_mode = 'ibss'\nchannel = 6\nbroadcast_rate = 5.5";
    let join = resolve(file, "--channel 11").unwrap().options.join;
    assert_eq!(
        (join.name.unwrap(), join.channel, join.broadcast_rate),
        ("air".into(), vec![11], Some(55))
    );
    for (file, channels) in [("6", vec![6]), ("[1, 36]", vec![1, 36])] {
        let config = resolve(&format!("join = 'air'\nchannel = {file}"), "").unwrap();
        assert_eq!(config.options.join.channel, channels);
    }
    for (file, flags, expected) in [
        ("channel = 6", "", "--channel does nothing without --join"),
        (file, "--wifi-mode external", "--channel does nothing with"),
        (file, "--channel 36", "5 GHz has no such"),
        ("channel = 2437", "", "did you mean channel 6?"),
        ("channel = 38", "", "expected a channel"),
        ("broadcast_rate = 7", "", "expected 1, 2"),
        ("join = ''", "", "1 to 32 bytes"),
        ("join = \"a\\nb\"", "", "control characters"),
    ] {
        let message = format!("{:#}", resolve(file, flags).err().unwrap());
        assert!(message.contains(expected), "{file}: {message}");
    }
}

#[test]
fn the_files_paths_start_at_its_folder_and_those_of_flags_do_not() {
    let config = resolve("position = 'file:here'", "").unwrap().options;
    assert_eq!(config.position, Some(Source::File(config.config.unwrap().with_file_name("here"))));
    let position = |file, flags| resolve(file, flags).unwrap().options.position;
    assert_eq!(position("position = 'nmea:/dev/gps'", ""), Some(Source::Nmea("/dev/gps".into())));
    assert_eq!(position("", "--position file:here"), Some(Source::File("here".into())));
}

#[test]
fn mistakes_are_pointed_at() {
    for (file, expected) in [
        ("\nanounce = []", ["line 2", "did you mean \"announce\"?"]),
        ("proto = 'dsvd'", ["line 1", "did you mean \"dsdv\"?"]),
        ("accept = [\n'10.0.0.0/8',\n'10.1.2.3/7']", ["line 3", "did you mean 10.0.0.0/7?"]),
        ("[set]\n\nlink_retyr = 1", ["line 3", "did you mean \"link_retry\"?"]),
        ("[set]\nmetric = 1", ["line 2", "belongs above"]),
        ("[set]\nkey-file = 'key'", ["line 2", "belongs above"]),
        ("table = 1\ntable = 2", ["line 2", "duplicate"]),
        ("profile = field", ["line 1", "quoted"]),
        ("proto =\u{a0}'aodv'", ["line 1", "no-break"]),
        ("proto = “aodv”", ["line 1", "typographic quotes"]),
    ] {
        let message = format!("{:#}", resolve(file, "").err().unwrap());
        assert!(expected.iter().all(|part| message.contains(part)), "{file}: {message}");
    }
}

/// An example with every setting turned on.
fn enabled(example: &str) -> Options {
    let lines = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line))
        .map(|line| if line.starts_with("key_file") { "key_file = 'key'" } else { line })
        .filter(|line| cfg!(feature = "web") || !line.starts_with("web "));
    resolve(&Vec::from_iter(lines).join("\n"), "").unwrap().options
}

#[test]
fn the_file_of_each_release_opens() {
    for stored in [
        include_str!("../../../tests/simulation/stored/releases/9fb4c1d/manetd.toml"),
        include_str!("../../../tests/simulation/stored/releases/0eb039a/manetd.toml"),
    ] {
        let options = enabled(stored);
        assert_eq!((options.announce.len() >= 2, options.metric.is_some()), (true, true));
    }
}

#[test]
fn the_example_has_every_setting_and_each_is_valid() {
    let example = include_str!("../../../configs/manetd.toml");
    let options = enabled(example);
    assert!(
        options.metrics.is_some() && options.position.is_some() && !options.choice.set.is_empty()
    );
    for key in file::keys(&flags::command()) {
        let forms = [format!("{key} = "), format!("[{key}]")];
        let sets = |line: &str| forms.iter().any(|it| line.trim_start_matches('#').starts_with(it));
        assert!(example.lines().any(sets), "the example lacks {key}");
    }
    assert_eq!(resolve(example, "").unwrap().options.announce, []);
}

#[test]
fn the_help_and_the_example_give_the_true_defaults() {
    let (command, example) = (flags::command(), include_str!("../../../configs/manetd.toml"));
    let mut spelt_out = String::new();
    for flag in command.get_arguments() {
        let (key, help) = (flag.get_id(), flag.get_help().unwrap().to_string());
        // Others are described in words.
        let value = help.split_once("[default: ").and_then(|it| it.1.split([',', ']']).next());
        let Some(value) = value.filter(|value| !value.contains(' ')) else { continue };
        let line = example.lines().find_map(|it| it.strip_prefix(&format!("#{key} = "))).unwrap();
        assert_eq!(line.trim_matches('"'), value, "{key}");
        spelt_out += &format!("{key} = {line}\n");
    }
    assert!(spelt_out.contains("metric = "), "{spelt_out}");
    let in_effect = |file: &str| {
        let Config { options, node, .. } =
            resolve(&format!("join = 'mesh'\nkey_file = 'key'\ngateway = true\n{file}"), "")
                .unwrap();
        let log = (options.log_level.unwrap_or_default(), options.log_format.unwrap_or_default());
        (node.placement, node.protocol.descriptor.name, log)
    };
    assert_eq!(in_effect(&spelt_out), in_effect(""));
}

#[test]
fn a_file_may_spell_its_values_more_freely_than_a_flag() {
    let file = "interfaces = '-odd'\nlog-level = 'DEBUG'\nproto = 'AODV'\ngateway = false\nhostname = ''\nmulticast = []";
    let Config { options, node, .. } = resolve(file, "").unwrap();
    assert_eq!((&options.interfaces[0][..], options.log_level), ("-odd", Some(LogLevel::Debug)));
    assert!(
        !options.gateway && options.name().as_str().is_empty() && node.groups.prefixes.is_empty()
    );
    for (file, expected) in [
        ("config = 'other'", "no setting"),
        ("force = 'yes'", "expected true or false"),
        ("table = [1, 2]", "a single"),
        ("key_file = ''", "it is empty"),
        ("proto = 'dsr'\nforwarding = 'kernel'", "line 2"),
    ] {
        let message = format!("{:#}", resolve(file, "").err().unwrap());
        assert!(message.contains(expected), "{file}: {message}");
    }
}

#[test]
fn the_guide_shows_the_team_s_file_as_it_is() {
    let file = include_str!("../../../configs/team.toml");
    let settings = String::from_iter(file.split_inclusive('\n').filter(|it| !it.starts_with('#')));
    assert!(include_str!("../../../docs/guides/phones.md").contains(&settings));
}
