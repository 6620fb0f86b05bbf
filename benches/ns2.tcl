# A scenario of `manetd scenario export` on ns-2's own 802.11 stack.
# ns ns2.tcl FOLDER PROTOCOL NODES SECONDS SEED ON|OFF, the last for FOLDER/trace
lassign $argv folder protocol count seconds seed tracing

$defaultRNG seed $seed
set ns_ [new Simulator]
set trace [open [expr {$tracing eq "ON" ? "$folder/trace" : "/dev/null"}] w]
$ns_ trace-all $trace
set ground [new Topography]
$ground load_flatgrid 10000 10000
create-god $count

set queue Queue/DropTail/PriQueue
if {$protocol eq "DSR"} { set queue CMUPriQueue }
$ns_ node-config -topoInstance $ground -channel [new Channel/WirelessChannel] \
    -propType Propagation/TwoRayGround -antType Antenna/OmniAntenna -phyType Phy/WirelessPhy \
    -macType Mac/802_11 -ifqType $queue -ifqLen 50 -llType LL -adhocRouting $protocol \
    -agentTrace $tracing -routerTrace $tracing -macTrace OFF -movementTrace OFF
for {set id 0} {$id < $count} {incr id} { set node_($id) [$ns_ node] }

source $folder/movement.ns
source $folder/traffic.ns
$ns_ at $seconds { $ns_ flush-trace; close $trace; exit }
$ns_ run
