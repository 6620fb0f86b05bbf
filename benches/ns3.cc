// The ns-3 side of benches/ns3.py. Without arguments it prints path losses and fading. With a
// movement file it runs OLSR over a radio like ns-2's, with the flows on its standard input.

#include <iostream>
#include <set>
#include <string>

#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/mobility-module.h>
#include <ns3/olsr-module.h>
#include <ns3/propagation-module.h>
#include <ns3/wifi-module.h>

using namespace ns3;

static double Loss(Ptr<PropagationLossModel> model, double distance, double height) {
    const auto one = CreateObject<ConstantPositionMobilityModel>();
    const auto other = CreateObject<ConstantPositionMobilityModel>();
    one->SetPosition({0, 0, height});
    other->SetPosition({distance, 0, height});
    return -model->CalcRxPower(0, one, other);
}

static void PrintLosses(const std::string& flags, Ptr<PropagationLossModel> model, double height) {
    std::cout << flags << "," << height;
    for (const double distance : {50, 400, 2000}) {
        std::cout << "," << Loss(model, distance, height);
    }
    std::cout << "\n";
}

static Ptr<PropagationLossModel> TwoRay(double hertz) {
    return CreateObjectWithAttributes<TwoRayGroundPropagationLossModel>("Frequency", DoubleValue(hertz),
                                                                        "HeightAboveZ", DoubleValue(1.5));
}

static void PrintPropagation() {
    for (const auto& [channel, hertz] : {std::pair{"dcf", 914e6}, {"802.11g", 2412e6}}) {
        const auto flags = std::string("--channel ") + channel + " --propagation ";
        const auto friis = CreateObjectWithAttributes<FriisPropagationLossModel>("Frequency", DoubleValue(hertz));
        const auto logarithmic = CreateObject<LogDistancePropagationLossModel>();
        logarithmic->SetReference(1, Loss(friis, 1, 0));
        PrintLosses(flags + "friis", friis, 0);
        PrintLosses(flags + "log-distance", logarithmic, 0);
        for (const double height : {0, 2, 100}) {
            PrintLosses(flags + "two-ray", TwoRay(hertz), height);
        }
    }
    for (const double m : {0.75, 1.5}) {
        const auto fading = CreateObjectWithAttributes<NakagamiPropagationLossModel>("m0", DoubleValue(m));
        std::cout << "--fading nakagami --nakagami-m " << m;
        for (const double level : {-10, -3, 0, 3}) {
            int weaker = 0;
            for (int draw = 0; draw < 200000; draw++) {
                weaker += -Loss(fading, 10, 0) < level;
            }
            std::cout << "," << weaker / 2e5;
        }
        std::cout << "\n";
    }
}

static long sent, delivered, controlPackets, controlBytes;

static void Send(Ptr<Socket> socket, Ipv4Address to, double interval, int size, Ptr<UniformRandomVariable> gap) {
    sent++;
    socket->SendTo(Create<Packet>(size), 0, InetSocketAddress(to, 9));
    Simulator::Schedule(Seconds(interval * gap->GetValue(0.5, 1.5)), &Send, socket, to, interval, size, gap);
}

static void Receive(Ptr<Socket> socket) {
    while (socket->Recv()) {
        delivered++;
    }
}

static void CountControl(const olsr::PacketHeader& header, const olsr::MessageList& messages) {
    controlPackets++;
    controlBytes += header.GetPacketLength();
    // ns-3 gives each link of a HELLO a header of its own, where one for each link code would do.
    for (const auto& message : messages) {
        if (message.GetMessageType() == olsr::MessageHeader::HELLO_MESSAGE) {
            std::set<int> codes;
            for (const auto& link : message.GetHello().linkMessages) {
                controlBytes -= codes.insert(link.linkCode).second ? 0 : 4;
            }
        }
    }
}

// 802.11b at 2 Mb/s, with RTS and CTS, that decodes at 250 m and senses at 550 m.
static NetDeviceContainer InstallRadios(const NodeContainer& nodes) {
    const auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(TwoRay(914e6));
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    const double power = 24.5;
    const DoubleValue decoded(power - Loss(TwoRay(914e6), 250, 0)), sensed(power - Loss(TwoRay(914e6), 550, 0));
    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.Set("TxPowerStart", DoubleValue(power));
    phy.Set("TxPowerEnd", DoubleValue(power));
    phy.Set("RxSensitivity", sensed);
    phy.Set("CcaEdThreshold", sensed);
    phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi", decoded);
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211b);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("DsssRate2Mbps"),
                                 "ControlMode", StringValue("DsssRate1Mbps"), "RtsCtsThreshold", UintegerValue(0));
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    return wifi.Install(phy, mac, nodes);
}

static void RunOlsr(const std::string& movement, int count, double seconds) {
    // By default a neighbour that once missed ARP is given up for 100 s, which ns-2 does not do.
    Config::SetDefault("ns3::ArpCache::DeadTimeout", TimeValue(MilliSeconds(100)));
    NodeContainer nodes;
    nodes.Create(count);
    Ns2MobilityHelper(movement).Install();
    const auto radios = InstallRadios(nodes);
    InternetStackHelper internet;
    internet.SetIpv6StackInstall(false);
    internet.SetRoutingHelper(OlsrHelper());
    internet.Install(nodes);
    const auto addresses = Ipv4AddressHelper("10.77.0.0", "255.255.0.0").Assign(radios);
    Config::ConnectWithoutContext("/NodeList/*/$ns3::olsr::RoutingProtocol/Tx", MakeCallback(CountControl));

    std::vector<Ptr<Socket>> sockets;
    for (int node = 0; node < count; node++) {
        sockets.push_back(Socket::CreateSocket(nodes.Get(node), UdpSocketFactory::GetTypeId()));
        sockets.back()->Bind(InetSocketAddress(Ipv4Address::GetAny(), 9));
        sockets.back()->SetRecvCallback(MakeCallback(Receive));
    }
    int from, to, size;
    double start, interval;
    while (std::cin >> from >> to >> start >> interval >> size) {
        Simulator::ScheduleWithContext(from, Seconds(start), &Send, sockets.at(from), addresses.GetAddress(to),
                                       interval, size, CreateObject<UniformRandomVariable>());
    }
    Simulator::Stop(Seconds(seconds));
    Simulator::Run();
    Simulator::Destroy();
    std::cout << sent << " " << delivered << " " << controlPackets << " " << controlBytes << "\n";
}

int main(int argc, char** argv) {
    if (argc == 4) {
        RunOlsr(argv[1], std::stoi(argv[2]), std::stod(argv[3]));
    } else {
        PrintPropagation();
    }
}
