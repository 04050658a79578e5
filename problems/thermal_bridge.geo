// A vertical section through a wall and a floor that runs out as a balcony, in metres.
// x = 0 is the wall's inner face, and the room lies to its left.
// Mesh it with: gmsh -2 thermal_bridge.geo
SetFactory("OpenCASCADE");

brick = 0.2;  insulation = 0.15;  wall = brick + insulation;
slab = 0.2;  room = 1;  balcony = 1;  height = 1;

Rectangle(1) = {-room, -slab/2, 0, room + brick, slab};
Rectangle(2) = {brick, -slab/2, 0, insulation, slab};
Rectangle(3) = {wall, -slab/2, 0, balcony, slab};
Rectangle(4) = {0, slab/2, 0, brick, height};
Rectangle(5) = {0, -slab/2 - height, 0, brick, height};
Rectangle(6) = {brick, slab/2, 0, insulation, height};
Rectangle(7) = {brick, -slab/2 - height, 0, insulation, height};

// Without this, the rectangles would be meshed apart and no heat would pass between them.
BooleanFragments{ Surface{:}; Delete; }{}

Physical Surface("concrete") = {1, 3};
Physical Surface("joint") = {2};
Physical Surface("brick") = {4, 5};
Physical Surface("insulation") = {6, 7};

gap = 1e-3;  far = 10;
outline() = Abs(CombinedBoundary{ Surface{:}; });
floor_end() = Curve In BoundingBox{-far, -far, -gap, -room + gap, far, gap};
inside() = Curve In BoundingBox{-far, -far, -gap, gap, far, gap};
inside() -= floor_end();
outside() = Curve In BoundingBox{wall - gap, -far, -gap, far, far, gap};
outside() -= Curve In BoundingBox{wall - gap, -slab/2 - gap, -gap, wall + gap, slab/2 + gap, gap};
cut() = outline();
cut() -= {inside(), outside()};

Physical Curve("inside") = {inside()};
Physical Curve("outside") = {outside()};
Physical Curve("cut") = {cut()};

// A coarse mesh will do: nils refines it.
MeshSize{ PointsOf{ Surface{:}; } } = 0.2;
