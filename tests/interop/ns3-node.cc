// One node that runs ns-3's AODV or OLSR in real time on a real interface, which must have no address.
// It answers pings. With --ping it sends its own, and prints a line for each answer.

#include <iostream>
#include <string>

#include <ns3/aodv-helper.h>
#include <ns3/core-module.h>
#include <ns3/fd-net-device-helper.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4.h>
#include <ns3/olsr-helper.h>
#include <ns3/v4ping-helper.h>

// These come last: their PACKET_HOST is a macro, and would break ns-3's enum of that name.
#include <arpa/inet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <netpacket/packet.h>
#include <sys/socket.h>

using namespace ns3;

static int OpenPacketSocket(const std::string& interface) {
    sockaddr_ll link{};
    link.sll_family = AF_PACKET;
    link.sll_protocol = htons(ETH_P_ALL);
    link.sll_ifindex = static_cast<int>(if_nametoindex(interface.c_str()));
    const int fd = socket(AF_PACKET, SOCK_RAW, 0);
    NS_ABORT_MSG_IF(link.sll_ifindex == 0 || fd < 0 ||
                        bind(fd, reinterpret_cast<sockaddr*>(&link), sizeof link) < 0,
                    "cannot open " << interface);
    return fd;
}

static void PrintAnswer(Time roundTrip) {
    std::cout << "answer after " << roundTrip.GetMilliSeconds() << " ms" << std::endl;
}

int main(int argc, char** argv) {
    std::string interface = "wlan0", proto = "aodv", mac, address, ping;
    CommandLine flags;
    flags.AddValue("interface", "The interface to use", interface);
    flags.AddValue("proto", "aodv or olsr", proto);
    flags.AddValue("mac", "Its link address", mac);
    flags.AddValue("address", "This node's IPv4 address", address);
    flags.AddValue("ping", "An address to ping every second", ping);
    flags.Parse(argc, argv);
    GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
    GlobalValue::Bind("ChecksumEnabled", BooleanValue(true));

    const auto node = CreateObject<Node>();
    const auto device = DynamicCast<FdNetDevice>(FdNetDeviceHelper().Install(node).Get(0));
    device->SetAddress(Mac48Address(mac.c_str()));
    device->SetFileDescriptor(OpenPacketSocket(interface));

    InternetStackHelper internet;
    internet.SetIpv6StackInstall(false);
    if (proto == "olsr") {
        internet.SetRoutingHelper(OlsrHelper());
    } else {
        internet.SetRoutingHelper(AodvHelper());
    }
    internet.Install(node);
    const auto ip = node->GetObject<Ipv4>();
    const auto index = ip->AddInterface(device);
    ip->AddAddress(index, Ipv4InterfaceAddress(address.c_str(), "255.255.0.0"));
    ip->SetUp(index);

    if (!ping.empty()) {
        auto pinger = V4PingHelper(ping.c_str()).Install(node);
        pinger.Get(0)->TraceConnectWithoutContext("Rtt", MakeCallback(PrintAnswer));
        pinger.Start(Seconds(2));
    }
    std::cout << "ready" << std::endl;
    Simulator::Stop(Seconds(180));
    Simulator::Run();
    Simulator::Destroy();
}
