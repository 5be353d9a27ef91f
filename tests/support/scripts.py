"""A small OpenDSS feeder for tests to add to."""

HEAD = """\
new circuit.small bus1=s basekv=12.47 pu=1.02
new linecode.oh nphases=3 units=km rmatrix=[0.3|0.1 0.3|0.1 0.1 0.3] xmatrix=[0.6|0.3 0.6|0.2 0.25 0.6]
new line.feed bus1=s bus2=a linecode=oh length=2 units=km
new load.base bus1=a.1 phases=1 kv=7.2 kw=400 kvar=100
"""
TAIL = "set voltagebases=[12.47 4.16 0.48]\ncalcvoltagebases\n"


def small_feeder(folder, body="", after=""):
    """`body` starts on line 5, and `after` follows the voltage bases."""
    path = folder / "small.dss"
    path.write_text(f"{HEAD}{body}\n{TAIL}{after}\n", encoding="utf-8")
    return path


# What a planner's script holds beside the network.
EVERYDAY = """\
Clear
New Circuit.town bus1=b1 basekv=12.47 pu=1.02
New WireData.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
New LineSpacing.arm nconds=4 nphases=3 x=[-4 -1.5 3 0] h=[28 28 28 24] units=ft
New LineGeometry.pole nconds=4 nphases=3 spacing=arm wires=[w w w w] reduce=yes
New XfmrCode.pad windings=2 kvs=[12.47 0.48] kvas=[500 500] conns=[delta wye] xhl=5
New LoadShape.day npts=4 interval=6 mult=[0.4 0.7 1 0.8]
New LoadShape.sun npts=4 hour=[0 6 12 18] mult=[0 0.3 1 0.2]
New XYCurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
New Line.head bus1=b1 bus2=b2 geometry=pole length=1 units=km
New Transformer.reg buses=[b2 b3] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=124 ptratio=60
New Line.main bus1=b3 bus2=b4 spacing=arm wires=[w w w w] length=1 units=mi
New Line.tie bus1=b4 bus2=b1 switch=yes
New Transformer.pad xfmrcode=pad buses=[b4 b5]
New Load.shop bus1=b5 kv=0.48 kw=200 pf=0.9 daily=day vmaxpu=1.2
New Load.mill bus1=b4 kv=12.47 kw=600 conn=delta model=4 daily=day
New Capacitor.bank bus1=b4 kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=line.main type=kvar on=150 off=-200
New PVSystem.roof bus1=b5 kv=0.48 pmpp=80 kva=100 daily=sun vmaxpu=1.2
New InvControl.roof derlist=[pvsystem.roof] mode=voltvar vvc_curve1=vv
New Storage.cell bus1=b4 kv=12.47 kwrated=100 kwhrated=400
New StorageController.cell element=line.main kwtarget=5000
New Fuse.pad monitoredobj=transformer.pad ratedcurrent=65
New Recloser.main monitoredobj=line.main phasetrip=400 groundtrip=200
New Relay.head monitoredobj=line.head phasecurve=very_inv phasetrip=600
New SwtControl.tie switchedobj=line.tie normal=open state=open
New EnergyMeter.head element=line.head terminal=1
New Monitor.head element=line.head mode=1
New Sensor.main element=line.main kvbase=12.47 currents=[30 30 30]
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
Set MaxControlIter=100
Solve
Set mode=daily stepsize=6h number=2
Solve
"""
