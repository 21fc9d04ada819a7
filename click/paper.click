// The paper's configuration: a source of packets with 64-bit names, the switch, and a counter on each
// output. These commands generate the routes and the packets, and run the configuration:
//
//   concise traffic --match bytes:14:8 --names 100000 --to a,b,c,d --write-routes routes.csv --pcap frames.pcap
//   concise build routes.csv -o routes.img
//   click paper.click

require(package "concise");

switch :: Concise(in a b c d, IMAGE routes.img, OFFSET 14);

FromDump(frames.pcap, STOP true) -> switch;

switch[0] -> Discard;
switch[1] -> a :: Counter -> Discard;
switch[2] -> b :: Counter -> Discard;
switch[3] -> c :: Counter -> Discard;
switch[4] -> d :: Counter -> Discard;
switch[5] -> unknown :: Counter -> Discard;

DriverManager(wait, print "a $(a.count), b $(b.count), c $(c.count), d $(d.count), unknown $(unknown.count)");
